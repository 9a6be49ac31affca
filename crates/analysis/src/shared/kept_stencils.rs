//! Matrices of shared rows, and the prior that is made of them, as parts of a fitted model. Release
//! 0.1.0 kept both with every row written out, and those are read too.

use assimilo_model::{Fitted, Result, Vector, fail, sparse};
use assimilo_numeric::factor::Factor;
use assimilo_numeric::gaussian::Gaussian;
use assimilo_numeric::stencils::Stencils;

pub(crate) fn save(name: &str, matrix: Stencils, fitted: &mut Fitted) {
    let mut put = |part: &str, vector| fitted.put(format!("{name}/stencils/{part}"), vector);
    put("anchors", Vector::U32(matrix.anchors));
    put("kinds", Vector::U32(matrix.kinds));
    put("starts", Vector::U64(matrix.starts));
    put("offsets", Vector::U32(matrix.offsets));
    put("weights", Vector::F64(matrix.weights));
}

pub(crate) fn load(name: &str, columns: usize, fitted: &Fitted) -> Result<Stencils> {
    let part = |part: &str| format!("{name}/stencils/{part}");
    let matrix = if fitted.has(&part("kinds")) {
        Stencils {
            anchors: fitted.u32s(&part("anchors"))?.to_vec(),
            kinds: fitted.u32s(&part("kinds"))?.to_vec(),
            starts: fitted.u64s(&part("starts"))?.to_vec(),
            offsets: fitted.u32s(&part("offsets"))?.to_vec(),
            weights: fitted.f64s(&part("weights"))?.to_vec(),
        }
    } else {
        let whole = fitted.sparse(name)?;
        Stencils::from_rows(whole.rows(), &mut |row, out| out.extend(sparse::row(&whole, row)))
    };
    if !matrix.is_sound(columns) {
        fail!(Damaged, "part {name} of the fitted model is not a sparse matrix");
    }
    Ok(matrix)
}

pub(crate) fn save_prior(name: &str, prior: Gaussian, fitted: &mut Fitted) {
    save(&format!("{name}/steps"), prior.parents, fitted);
    save(&format!("{name}/ties"), prior.ties, fitted);
    let mut put = |part: &str, vector| fitted.put(format!("{name}/{part}"), vector);
    put("order", Vector::U32(prior.order));
    put("variances", Vector::F64(prior.variances));
    put("scales", Vector::F64(prior.scales));
    put("tied", Vector::U32(prior.tied));
}

pub(crate) fn load_prior(name: &str, fitted: &Fitted) -> Result<Gaussian> {
    let part = |part: &str| format!("{name}/{part}");
    let order = fitted.u32s(&part("order"))?.to_vec();
    let variances = fitted.f64s(&part("variances"))?.to_vec();
    let prior = if fitted.has(&part("scales")) {
        Gaussian {
            parents: load(&part("steps"), order.len(), fitted)?,
            ties: load(&part("ties"), order.len(), fitted)?,
            scales: fitted.f64s(&part("scales"))?.to_vec(),
            tied: fitted.u32s(&part("tied"))?.to_vec(),
            order,
            variances,
        }
    } else {
        let starts = fitted.u64s(&part("starts"))?.to_vec();
        let parents = fitted.u32s(&part("parents"))?.to_vec();
        let weights = fitted.f64s(&part("weights"))?.to_vec();
        Factor { order, starts, parents, weights, variances }.into()
    };
    if !prior.is_sound() {
        fail!(Damaged, "part {name} of the fitted model has the wrong length");
    }
    Ok(prior)
}

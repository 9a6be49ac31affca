//! The components after the first: each variable less a separable function of its parents.
//!
//! With an affine diagonal term the fit is the regression of eq. (A.9), and inverting the map moves
//! the variable by the change in that function.

use std::collections::HashMap;

use super::basis::Basis;
use super::kernels::{Factor, add_scaled, dot, vectorised};

/// The ridge penalties on the bumps, of which each component takes the likeliest. A penalty is the
/// residual's variance over a coefficient's prior variance.
const PENALTIES: [f64; 3] = [0.1, 1.0, 10.0];

/// The penalty when held-out members compare maps.
const MIDDLE_PENALTY: f64 = 1.0;

/// Held-out errors below this share of the variance count as none.
const NEGLIGIBLE: f64 = 1e-6;

/// One variable's basis functions at the members.
pub(super) struct Terms {
    basis: Basis,
    /// One function after another, with the standardised members first.
    before: Vec<f64>,
    /// What the update added to those, once the variable has moved.
    change: Option<Vec<f64>>,
    members: usize,
    /// The sums of products with the terms of variables earlier in the map, by their place in it.
    products: HashMap<usize, Vec<f64>>,
}

impl Terms {
    pub fn new(members: &[f64], bumps: usize) -> Self {
        let (basis, before) = Basis::fit(members, bumps);
        Self { basis, before, change: None, members: members.len(), products: HashMap::new() }
    }

    pub fn len(&self) -> usize {
        self.before.len() / self.members
    }

    pub fn std(&self) -> f64 {
        self.basis.standard.std
    }

    pub fn rows(&self) -> impl Iterator<Item = &[f64]> {
        self.before.chunks_exact(self.members)
    }

    pub fn changes(&self) -> impl Iterator<Item = &[f64]> {
        self.change.iter().flat_map(|change| change.chunks_exact(self.members))
    }

    pub fn move_to(&mut self, members: &[f64]) {
        let mut change = self.basis.at(members);
        add_scaled(&mut change, -1.0, &self.before);
        self.change = Some(change);
    }

    fn products_with(&self, other: &Self) -> Vec<f64> {
        self.rows().flat_map(|own| other.rows().map(move |theirs| dot(own, theirs))).collect()
    }

    /// The factor of the terms' own Gram matrix.
    pub fn factor(&self) -> Factor {
        let products = self.products_with(self);
        let penalty = |i, j| if i == j && i > 0 { MIDDLE_PENALTY } else { 0.0 };
        Factor::new(self.len(), |i, j| products[i * self.len() + j] + penalty(i, j))
    }
}

/// The terms of a map's variables by their place in it, for as long as each is needed.
pub(super) struct Variables(pub Vec<Option<Terms>>);

impl Variables {
    pub fn get(&self, place: usize) -> &Terms {
        self.0[place].as_ref().expect("made before it is used")
    }

    /// How far the component at `place` moves each member, in its standard deviations.
    pub fn shift(&mut self, place: usize, parents: &[usize]) -> Vec<f64> {
        let (n, each) = (self.get(place).members, self.get(parents[0]).len());
        let (count, size) = (parents.len(), parents.len() * each);
        // The linear terms come first, then the bumps, and last the variable itself.
        let column = |parent: usize, term: usize| term * count + parent;
        let mut gram = vec![0.0; (size + 1) * (size + 1)];
        let mut set = |i: usize, j: usize, value| gram[i.max(j) * (size + 1) + i.min(j)] = value;
        for (a, &first) in parents.iter().enumerate() {
            for (b, &second) in parents[..=a].iter().enumerate() {
                let (a, b) = if first >= second { (a, b) } else { (b, a) };
                let rows = self.products(first.max(second), first.min(second)).chunks_exact(each);
                for (i, row) in rows.enumerate() {
                    row.iter().enumerate().for_each(|(j, &sum)| set(column(a, i), column(b, j), sum));
                }
            }
            let row = &self.products(place, first)[..each];
            row.iter().enumerate().for_each(|(j, &sum)| set(size, column(a, j), sum));
        }
        set(size, size, n as f64 - 1.0);

        let coefficients = likeliest_fit(&gram, (count, size), n);
        let mut shift = vec![0.0; n];
        for (a, &parent) in parents.iter().enumerate() {
            for (term, change) in self.get(parent).changes().enumerate() {
                if let Some(&coefficient) = coefficients.get(column(a, term)) {
                    add_scaled(&mut shift, coefficient, change);
                }
            }
        }
        shift
    }

    /// Neighbouring components share most parents, so each pair's products are worked out once.
    fn products(&mut self, later: usize, earlier: usize) -> &[f64] {
        if !self.get(later).products.contains_key(&earlier) {
            let products = self.get(later).products_with(self.get(earlier));
            self.0[later].as_mut().expect("just read").products.insert(earlier, products);
        }
        &self.get(later).products[&earlier]
    }
}

/// The coefficients under the penalty with the greatest marginal likelihood. Those of the bumps
/// are left out if the linear fit is likelier still.
fn likeliest_fit(gram: &[f64], (linear, size): (usize, usize), n: usize) -> Vec<f64> {
    let fit = |used: usize, penalty: f64| {
        let at = |i: usize| if i == used { size } else { i };
        let ridge = |i, j| if i == j && (linear..used).contains(&i) { penalty } else { 0.0 };
        let factor = Factor::new(used + 1, |i, j| gram[at(i) * (size + 1) + at(j)] + ridge(i, j));
        let complexity: f64 = factor.pivots[linear..used].iter().map(|p| (p / penalty).ln()).sum();
        let freedom = n.saturating_sub(1 + linear) as f64;
        (freedom * factor.pivots[used].ln() + complexity, factor, used)
    };
    let mut best = fit(linear, 1.0);
    for &penalty in PENALTIES.iter().filter(|_| size > linear) {
        best = Some(fit(size, penalty)).filter(|fit| fit.0 < best.0).unwrap_or(best);
    }
    best.1.regress(best.2, best.2)
}

/// The share of a variable's variance that is left when each member is predicted from all the
/// others: by the first parent, by the first two, and so on.
pub(super) fn held_out_shares(variable: &Terms, parents: &[&Terms]) -> Vec<f64> {
    let (n, each) = (variable.members, parents[0].len());
    let columns: Vec<_> = parents.iter().flat_map(|parent| parent.rows()).collect();
    let ridge = |i, j| if i == j && i % each > 0 { MIDDLE_PENALTY } else { 0.0 };
    let factor = Factor::new(columns.len(), |i, j| dot(columns[i], columns[j]) + ridge(i, j));
    let target = &variable.before[..n];
    let (mut residuals, mut free) = (target.to_vec(), vec![1.0 - 1.0 / n as f64; n]);
    let (mut whitened, mut shares) = (Vec::<Vec<f64>>::new(), Vec::new());
    for (i, column) in columns.iter().enumerate() {
        let (row, scale) = factor.row(i);
        let mut new: Vec<_> = column.iter().map(|x| x * scale).collect();
        whitened.iter().zip(row).for_each(|(earlier, l)| add_scaled(&mut new, -l * scale, earlier));
        add_scaled(&mut residuals, -dot(&new, target), &new);
        free.iter_mut().zip(&new).for_each(|(free, x)| *free -= x * x);
        whitened.push(new);
        if (i + 1) % each == 0 {
            // Leaving a member out divides its residual by one less its leverage.
            let errors: Vec<_> = vectorised(
                #[inline(always)]
                || residuals.iter().zip(&free).map(|(r, free)| r / free.max(1e-9)).collect(),
            );
            shares.push(dot(&errors, &errors) / n as f64 + NEGLIGIBLE);
        }
    }
    shares
}

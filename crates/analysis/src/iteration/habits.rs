//! Finds what a group's prior evidently keeps to, so that the update keeps to it too.

use std::sync::Arc;

use assimilo_model::{Fitted, Result, Vector, fail};
use assimilo_numeric::special::mean_and_std;

use crate::shared::field::{Field, has_geometry};
use crate::shared::limits::Habit;
use crate::shared::monitor::{Phase, Unwatched};

/// A whole group shows a habit with this many sites, and a single parameter with this many members.
const MIN_SITES: usize = 16;
const MIN_MEMBERS: usize = 20;

/// The log-odds at which a logarithm is taken. A Gaussian parameter all but never reaches them.
const CLEARLY_SKEWED: f64 = 5.0;

/// What an analysis may take from the prior.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reach {
    /// The limits of a whole group. One variable of a filter's state may well change its sign.
    Group,
    /// Those of each scalar too.
    Scalars,
    /// And each scalar's scale.
    Scales,
}

/// Gives the field its habits.
pub(super) fn find(field: &mut Field, reach: Reach) -> Result<()> {
    let plain = Field { transform: None, limits: Arc::default(), ..field.clone() };
    let mut habits = Vec::new();
    if reach != Reach::Group && !has_geometry(field.group) && field.members() >= MIN_MEMBERS {
        habits = vec![Habit::default(); field.group.size()];
        plain.for_each_site(
            &Phase::start(&Unwatched, "screen", field.rows()),
            |cell, members| {
                let is_logarithmic = reach == Reach::Scales
                    && field.scale(cell).0.is_none()
                    && is_log_normal(members);
                habits[cell as usize] = Habit { is_logarithmic, ..Habit::of(members) };
            },
        )?;
    } else {
        let values = plain.glimpse()?;
        habits.extend((values.len() >= MIN_SITES * field.members()).then(|| Habit::of(&values)));
    }
    if habits.windows(2).all(|pair| pair[0] == pair[1]) {
        habits.truncate(1);
    }
    Arc::make_mut(&mut field.limits).habits = habits;
    Ok(())
}

/// Compares the likelihoods, as in Box and Cox (1964), "An analysis of transformations".
fn is_log_normal(members: &[f64]) -> bool {
    members.iter().all(|&x| x > 0.0) && {
        let (mean, std) = mean_and_std(&Vec::from_iter(members.iter().map(|x| x.ln())));
        members.len() as f64 * ((mean_and_std(members).1 / std).ln() - mean) > CLEARLY_SKEWED
    }
}

fn name(field: &Field, part: &str) -> String {
    format!("iteration/groups/{}/{part}", field.group.name())
}

fn transforms(field: &Field) -> Vec<u32> {
    let stated = field.limits.stated.iter();
    stated.filter_map(|(&cell, (own, _))| own.map(|own| [cell, own as u32])).flatten().collect()
}

pub(super) fn save(field: &Field, fitted: &mut Fitted) {
    fitted.put(
        name(field, "habits"),
        Vector::U32(field.limits.habits.iter().map(|habit| habit.bits()).collect()),
    );
    fitted.put(name(field, "transforms"), Vector::U32(transforms(field)));
}

/// Gives the field the habits of its first round. Release 0.2.0 kept none.
pub(super) fn load(field: &mut Field, fitted: &Fitted) -> Result<()> {
    if fitted.u32s(&name(field, "transforms")).unwrap_or(&[]) != transforms(field) {
        fail!(
            MdaConflict,
            "the parameters of group {} had other transforms in the last iteration; keep the same, or \
             start again at iteration 1",
            field.group.name()
        );
    }
    let kept = fitted.u32s(&name(field, "habits")).unwrap_or(&[]);
    Arc::make_mut(&mut field.limits).habits =
        kept.iter().map(|&bits| Habit::from_bits(bits)).collect();
    Ok(())
}

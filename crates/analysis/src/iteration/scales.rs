//! Decides which fields an iteration transforms, and tells the user of those that are not Gaussian.

use std::sync::Arc;

use assimilo_model::Result;

use super::habits::{self, Reach};
use super::histogram::{Scale, Shape};
use crate::prepare::codes;
use crate::problem::Problem;
use crate::settings::{Role, Settings};
use crate::shared::field::Field;

/// Each field's scale, and what the record is to say. Also gives the fields their habits.
pub(crate) fn choose(
    problem: &Problem,
    settings: &Settings,
    round: Option<usize>,
    fields: &mut [Field],
) -> Result<(Vec<Scale>, Vec<String>)> {
    let (mut scales, mut warnings) = (vec![Scale::AsItIs; fields.len()], Vec::new());
    for (field, scale) in fields.iter_mut().zip(&mut scales) {
        let (name, own) = (field.group.name(), settings.of_group(field.group.name()));
        // A known precision or operator is a statement about the values as they are.
        let is_stated = field.group.precision().is_some()
            || problem.sets.iter().any(|observed| observed.set.operators().contains_key(name));
        let may_choose =
            own.role == Role::Update && own.keep_histogram != Some(false) && !is_stated;
        let has_habits = own.role == Role::Update && field.group.precision().is_none();
        let Some(number) = round.filter(|_| own.role != Role::Carry) else {
            if has_habits {
                habits::find(field, Reach::Group)?;
            }
            let as_sent = may_choose && field.transform.is_none() && settings.step() == 1;
            if as_sent && codes::are_in(field)? {
                warnings.push(format!(
                    "group {name} holds integer codes, and is updated as if it were continuous; the \
                     transform discrete keeps it on its codes"
                ));
                continue;
            }
            let remedy = match if as_sent { Shape::of(field)? } else { Shape::Gaussian } {
                Shape::Gaussian => continue,
                Shape::LogNormal => "log",
                Shape::Other => "normal_score",
            };
            warnings.push(format!(
                "group {name} is far from Gaussian, and the update does not keep its histogram; use \
                 iteration, or the transform {remedy}"
            ));
            continue;
        };
        let last = problem.previous.filter(|_| number > 1);
        *scale = Scale::choose(field, may_choose && field.limits.stated.is_empty(), last)?;
        let has_scores = !matches!(scale, Scale::AsItIs | Scale::Logarithm);
        Arc::make_mut(&mut field.limits).has_scores = has_scores;
        match last {
            Some(fitted) => habits::load(field, fitted)?,
            None if has_habits && may_choose && !has_scores => habits::find(field, Reach::Scales)?,
            None if has_habits => habits::find(field, Reach::Scalars)?,
            None => {}
        }
        warnings.extend(logarithms(field).filter(|_| number == 1));
        let how = match scale {
            Scale::Logarithm => "logarithm",
            Scale::Codes if own.transform.is_some() => continue,
            Scale::Scores | Scale::Codes => "normal scores",
            Scale::AsItIs | Scale::ScoresBySite => continue,
        };
        warnings.push(format!(
            "group {name} is far from Gaussian, so its histogram is kept by updating its {how}; to \
             update it as it is, set its keep_histogram to false from iteration 1"
        ));
    }
    Ok((scales, warnings))
}

/// Names the scalars that are updated by their logarithms, although the user did not ask for it.
fn logarithms(field: &Field) -> Option<String> {
    let group = field.group;
    let mut cells =
        (0..group.size()).filter(|&cell| field.limits.habit(cell as u32).is_logarithmic);
    let first = group.label(cells.next()?);
    Some(format!(
        "{} parameters of group {}, such as {first}, are positive and skewed, so their logarithms are \
         updated; to update them as they are, set its keep_histogram to false from iteration 1",
        1 + cells.count(),
        group.name()
    ))
}

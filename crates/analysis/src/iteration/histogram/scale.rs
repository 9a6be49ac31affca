//! The scale on which an iteration updates a field, which its first round decides.

use assimilo_model::{Fitted, Result, Vector, fail};

use super::shape::Shape;
use crate::prepare::codes;
use crate::shared::field::Field;
use crate::shared::transform::Transform;

/// What an iteration does to a field, after the field's own transform.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scale {
    AsItIs,
    Logarithm,
    /// By one histogram for each region, where its sites are alike.
    Scores,
    ScoresBySite,
    /// As `Scores`, for a few values that must stay as they are.
    Codes,
}

const SCALES: [Scale; 5] =
    [Scale::AsItIs, Scale::Logarithm, Scale::Scores, Scale::ScoresBySite, Scale::Codes];

impl Scale {
    /// Takes over a `normal_score` or `discrete` transform, and gives a log-normal field its logarithm. The first
    /// round decides, and only where it `may_choose`; a later one is given what the last `fitted`.
    pub fn choose(field: &mut Field, may_choose: bool, fitted: Option<&Fitted>) -> Result<Self> {
        let by_site = field.transform.take_if(|own| *own == Transform::NormalScore).is_some();
        let discrete = field.transform.take_if(|own| *own == Transform::Discrete).is_some();
        let scale = match fitted {
            Some(fitted) => Self::load(field, by_site, fitted)?,
            None if by_site => Self::ScoresBySite,
            None if discrete => Self::Codes,
            None if !may_choose => Self::AsItIs,
            None if codes::are_in(field)? => Self::Codes,
            None => match Shape::of(field)? {
                Shape::Gaussian => Self::AsItIs,
                Shape::LogNormal if field.transform.is_none() => Self::Logarithm,
                _ => Self::Scores,
            },
        };
        if scale == Self::Logarithm {
            field.transform = Some(Transform::Log);
        }
        Ok(scale)
    }

    pub(super) fn by_site(self) -> Transform {
        if self == Self::Codes { Transform::Discrete } else { Transform::NormalScore }
    }

    fn name(field: &Field) -> String {
        format!("iteration/groups/{}/scale", field.group.name())
    }

    /// The transform's name is kept too, since the members that are kept are on its scale.
    fn key(self, transform: Option<Transform>) -> Vec<u32> {
        let own = transform.filter(|_| self != Self::Logarithm);
        let name = own.map_or(String::new(), |transform| format!("{transform:?}"));
        [self as u32].into_iter().chain(name.chars().map(u32::from)).collect()
    }

    pub fn save(self, field: &Field, fitted: &mut Fitted) {
        fitted.put(Self::name(field), Vector::U32(self.key(field.transform)));
    }

    fn load(field: &Field, by_site: bool, fitted: &Fitted) -> Result<Self> {
        let kept = fitted.u32s(&Self::name(field)).unwrap_or(&[]);
        let same = |scale: &Self| {
            scale.key(field.transform) == kept
                && (*scale == Self::ScoresBySite) == by_site
                && (*scale != Self::Logarithm || field.transform.is_none())
        };
        match SCALES.into_iter().find(same) {
            Some(scale) => Ok(scale),
            None => fail!(
                MdaConflict,
                "group {} had another role or transform in the last iteration; keep the same, or \
                 start again at iteration 1",
                field.group.name()
            ),
        }
    }
}

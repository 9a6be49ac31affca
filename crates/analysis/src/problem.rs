//! The inputs of one analysis, borrowed from the caller.

use assimilo_model::{Fitted, Group, ObservationSet, Result, RowSource, Shelf, fail};
use ndarray::{ArrayBase, ArrayView2, Ix2, ViewRepr};

/// A prior ensemble and the observations to condition it on.
#[derive(Clone, Default)]
pub struct Problem<'a> {
    pub(crate) groups: Vec<(&'a Group, &'a dyn RowSource)>,
    pub(crate) sets: Vec<Observed<'a>>,
    member_ids: Option<&'a [u32]>,
    pub(crate) previous: Option<&'a Fitted>,
    pub(crate) shelf: Option<&'a dyn Shelf>,
}

/// [`ArrayView2`] with its element type spelt out, which keeps the lifetime covariant.
type View<'a> = ArrayBase<ViewRepr<&'a f64>, Ix2, f64>;

#[derive(Clone)]
pub(crate) struct Observed<'a> {
    pub set: &'a ObservationSet,
    pub responses: Option<View<'a>>,
    pub perturbations: Option<View<'a>>,
}

impl<'a> Problem<'a> {
    /// A problem with no groups or observations yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a group and its members: an ndarray of `f32` or `f64`, or any other [`RowSource`].
    pub fn group(mut self, group: &'a Group, members: &'a dyn RowSource) -> Self {
        self.groups.push((group, members));
        self
    }

    /// Adds observations and what each member predicts for them, with NaN for what is missing.
    pub fn observed(self, set: &'a ObservationSet, responses: ArrayView2<'a, f64>) -> Self {
        self.observed_with(set, Some(responses), None)
    }

    /// Adds observations in full generality. `responses` may be left out where the set has an
    /// operator. `perturbations` are draws of the observation error, before any inflation; they
    /// are drawn from the seed if left out.
    pub fn observed_with(
        mut self,
        set: &'a ObservationSet,
        responses: Option<ArrayView2<'a, f64>>,
        perturbations: Option<ArrayView2<'a, f64>>,
    ) -> Self {
        self.sets.push(Observed { set, responses, perturbations });
        self
    }

    /// Names the columns. A member's random draws follow its id. The default is 0, 1, 2, ...
    pub fn member_ids(mut self, ids: &'a [u32]) -> Self {
        self.member_ids = Some(ids);
        self
    }

    /// Hands over what the analysis that made this ensemble fitted. MDA and iteration need it from
    /// their second step.
    pub fn previous(mut self, fitted: &'a Fitted) -> Self {
        self.previous = Some(fitted);
        self
    }

    /// Lets an iteration keep the ensembles that it remembers out of memory.
    #[doc(hidden)]
    pub fn shelf(mut self, shelf: &'a dyn Shelf) -> Self {
        self.shelf = Some(shelf);
        self
    }

    pub(crate) fn members(&self) -> usize {
        let responding = || self.sets.iter().find_map(|observed| Some(observed.responses?.ncols()));
        self.groups.first().map(|(_, members)| members.shape().1).or_else(responding).unwrap_or(0)
    }

    pub(crate) fn ids(&self) -> Vec<u32> {
        self.member_ids.map_or_else(|| (0..self.members() as u32).collect(), <[u32]>::to_vec)
    }

    pub(crate) fn group_named(&self, name: &str) -> Option<usize> {
        self.groups.iter().position(|(group, _)| group.name() == name)
    }

    /// Checks that the parts fit together.
    pub(crate) fn check(&self) -> Result<()> {
        if self.groups.is_empty() {
            fail!(MissingInput, "the prior has no parameters; add at least one group");
        }
        self.check_parts()
    }

    /// The same, for a problem that may have no groups.
    pub(crate) fn check_parts(&self) -> Result<()> {
        if self.sets.is_empty() {
            fail!(MissingInput, "there are no observations; name at least one set");
        }
        if let Some(name) = repeated(self.groups.iter().map(|(group, _)| group.name())) {
            fail!(InvalidOption, "group {name} is given twice");
        }
        if let Some(name) = repeated(self.sets.iter().map(|observed| observed.set.name())) {
            fail!(InvalidOption, "observation set {name} is given twice, so it would count twice");
        }
        let ids = self.ids();
        self.check_members("the member ids", ids.len())?;
        if let Some(id) = repeated(ids) {
            fail!(InvalidValue, "member id {id} is given twice");
        }
        for (group, members) in &self.groups {
            group.check_entries("the rows of the parameters", members.shape().0)?;
            self.check_members(&format!("the parameters of {}", group.name()), members.shape().1)?;
        }
        self.sets.iter().try_for_each(|observed| self.check_set(observed))
    }

    fn check_set(&self, observed: &Observed) -> Result<()> {
        let (set, name) = (observed.set, observed.set.name());
        let arrays = [("responses", observed.responses), ("perturbations", observed.perturbations)];
        for (what, array) in arrays.into_iter().filter_map(|(what, array)| Some((what, array?))) {
            set.check_rows(&format!("the rows of the {what}"), array.nrows())?;
            self.check_members(&format!("the {what} of {name}"), array.ncols())?;
        }
        if observed.responses.is_none() && set.operators().is_empty() {
            fail!(MissingInput, "observation set {name} has neither responses nor an operator");
        }
        for (group, operator) in set.operators() {
            let Some(at) = self.group_named(group) else {
                fail!(
                    MissingInput,
                    "{name} has an operator on group {group}, which the prior lacks"
                );
            };
            self.groups[at].0.check_entries("the operator's columns", operator.cols())?;
        }
        Ok(())
    }

    pub(crate) fn check_members(&self, what: &str, given: usize) -> Result<()> {
        let members = self.members();
        if given != members {
            fail!(WrongShape, "{what} cover {given} members, but the ensemble has {members}");
        }
        Ok(())
    }
}

fn repeated<T: Ord + Copy>(items: impl IntoIterator<Item = T>) -> Option<T> {
    let mut seen = std::collections::BTreeSet::new();
    items.into_iter().find(|&item| !seen.insert(item))
}

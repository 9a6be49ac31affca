//! The order and the sparsity of one observation's map, as in remark 3.

use ndarray::ArrayView1;

use super::basis::Standard;
use super::kernels::dot;
use super::regression::held_out_shares;
use super::space::Space;
use super::state::{Node, State};

/// The place of the observed quantity in every map.
pub(super) const OBSERVED: usize = 0;

/// How many sites stand in for the operator of an observation that has only a location.
pub(super) const STAND_INS: usize = 8;

/// An observation is local if those sites leave at most this share of its variance unexplained.
const LOCAL_SHARE: f64 = 0.1;

/// Where an observation touches the sites.
pub(super) struct Anchor<'a> {
    /// The sites that its operator reads, or else those nearest to its location.
    support: Vec<Node>,
    centre: Node,
    location: Option<ArrayView1<'a, f64>>,
    /// Whether all other sites are independent of the observation, given those.
    pub local: bool,
}

impl<'a> Anchor<'a> {
    pub fn find(
        state: &State,
        space: &Space,
        observation: usize,
        location: Option<ArrayView1<'a, f64>>,
    ) -> Option<Self> {
        if let Some(operator) = &state.operators[observation] {
            let mut placed: Vec<_> = operator.iter().filter(|h| space.is_placed(h.0)).collect();
            placed.sort_by(|a, b| b.1.abs().total_cmp(&a.1.abs()));
            let support = operator.iter().map(|h| h.0).collect();
            return Some(Self { support, centre: placed.first()?.0, location, local: true });
        }
        let mut support = space.closest(location?, (state.members() / 4).clamp(1, STAND_INS));
        let Some(&centre) = support.first() else {
            // Nothing is within reach, or nothing has a place.
            let centre = (0..state.sites()).find(|&site| space.is_placed(site))?;
            return space.has_points().then_some(Self { support, centre, location, local: true });
        };
        let response = state.response(observation);
        let sites: Vec<_> = support.iter().map(|&site| state.row(site).to_vec()).collect();
        let explained_by = |bumps| {
            let shares = held_out_shares(&response, &sites, bumps);
            let least = shares.iter().copied().fold(f64::INFINITY, f64::min);
            let enough = shares.iter().position(|&share| share <= 1.2 * least);
            enough.filter(|_| least <= LOCAL_SHARE)
        };
        let last_needed = explained_by(0).or_else(|| explained_by(2));
        support.truncate(last_needed.map_or(STAND_INS, |last| last + 1));
        Some(Self { support, centre, location, local: last_needed.is_some() })
    }
}

/// One component of a map.
pub(super) struct Component {
    pub node: Node,
    /// The places of the variables that it may depend on, most wanted first.
    pub parents: Vec<usize>,
}

/// Lays out maps. The first component of each is the observed quantity.
pub(super) struct Planner {
    /// The most parents that a component lists.
    most: usize,
    /// Each node's place in the map at hand, or [`OBSERVED`] if it has none.
    places: Vec<usize>,
    pub components: Vec<Component>,
}

impl Planner {
    pub fn new(state: &State, most: usize) -> Self {
        Self { most, places: vec![OBSERVED; state.nodes()], components: Vec::new() }
    }

    /// A map over all sites, and over the responses of the `later` observations.
    pub fn global(
        &mut self,
        state: &State,
        observation: usize,
        later: impl Iterator<Item = usize>,
    ) {
        self.start(state, observation);
        let leaders = self.push_unplaced(state, observation, (0..state.sites()).collect());
        for later in later.filter(|&later| state.operators[later].is_none()) {
            self.push(state.node_of(later), leaders.clone());
        }
    }

    /// A map over the sites within reach, each of which depends on its nearest earlier ones.
    pub fn local(
        &mut self,
        (state, space): (&State, &Space),
        (observation, anchor): (usize, &Anchor),
        later: &[(usize, Anchor)],
    ) {
        self.start(state, observation);
        let around = space.around(&anchor.support, anchor.centre, anchor.location);
        let sites = anchor.support.iter().map(|&site| (site, true));
        for (site, observed) in sites.chain(around.into_iter().map(|site| (site, !anchor.local))) {
            if self.places[site] == OBSERVED {
                let earlier = self.places_of(space.near(site));
                let direct = observed || earlier.clone().next().is_none();
                let parents = direct.then_some(OBSERVED).into_iter().chain(earlier);
                self.push(site, parents.take(self.most).collect());
            }
        }
        let apart = (0..state.samples.len()).filter(|&field| !space.connects(anchor.centre, field));
        let apart = apart.flat_map(|field| state.nodes_of(field));
        let apart = apart.filter(|&site| self.places[site] == OBSERVED).collect();
        self.push_unplaced(state, observation, apart);
        for (later, anchor) in later.iter().filter(|later| state.operators[later.0].is_none()) {
            let mut parents: Vec<_> = self.places_of(&anchor.support).collect();
            if !parents.is_empty() {
                parents.insert(if anchor.local { parents.len() } else { 0 }, OBSERVED);
                parents.truncate(self.most);
                self.push(state.node_of(*later), parents);
            }
        }
    }

    fn start(&mut self, state: &State, observation: usize) {
        self.components.drain(..).for_each(|component| self.places[component.node] = OBSERVED);
        self.push(state.node_of(observation), Vec::new());
    }

    fn push(&mut self, node: Node, parents: Vec<usize>) {
        self.places[node] = self.components.len();
        self.components.push(Component { node, parents });
    }

    fn places_of<'s>(&'s self, nodes: &'s [Node]) -> impl Iterator<Item = usize> + Clone + 's {
        nodes.iter().map(|&node| self.places[node]).filter(|&place| place != OBSERVED)
    }

    /// Adds sites with no geometry, in order of their correlation with the observed quantity. Each
    /// depends on the first few, which are returned. Sharing parents keeps the linear map exact.
    fn push_unplaced(&mut self, state: &State, observation: usize, sites: Vec<Node>) -> Vec<usize> {
        let standardised = |members: &[f64]| Standard::of(members).apply(members);
        let response = standardised(&state.response(observation));
        let correlation = |site| {
            dot(&standardised(state.row(site)), &response).abs() / (response.len() - 1) as f64
        };
        let mut sites: Vec<_> = sites.into_iter().map(|site| (correlation(site), site)).collect();
        sites.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut leaders = vec![OBSERVED];
        for (correlation, site) in sites {
            self.push(site, leaders.clone());
            // A site that is the observed quantity itself would add nothing as a parent.
            if leaders.len() < self.most && correlation < 1.0 - 1e-9 {
                leaders.push(self.places[site]);
            }
        }
        leaders
    }
}

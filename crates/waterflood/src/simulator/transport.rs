//! Moves the water, by backward Euler with upstream weighting.
//!
//! Fluids flow only towards lower pressure. So, taken from the highest pressure down, each cell is
//! one equation in one unknown, and a step of any length is stable and conserves the water.

use super::fluids::Table;
use super::network::Network;

/// The nodes are the cells, and after them the injectors' bores.
pub(super) struct Transport {
    pub saturation: Vec<f64>,
    /// The volume of each cell's movable oil at the start.
    room: Vec<f64>,
    water_cuts: Vec<f64>,
    /// The nodes by falling pressure.
    order: Vec<u32>,
    /// What enters each cell through each of its faces, and what leaves it in all.
    inflows: Vec<[f64; 6]>,
    outflows: Vec<f64>,
    strides: [usize; 3],
    injectors: Vec<Injector>,
    /// The water that enters each cell from bores, in the step that is being taken.
    injected: Vec<f64>,
}

struct Injector {
    rate: f64,
    /// Each cell and the flow into it, which is negative if the layer flows back into the bore.
    layers: Vec<(usize, f64)>,
}

impl Transport {
    pub fn new(room: Vec<f64>) -> Self {
        let zeros = || vec![0.0; room.len()];
        Self {
            saturation: zeros(),
            water_cuts: zeros(),
            order: Vec::new(),
            inflows: vec![[0.0; 6]; room.len()],
            outflows: zeros(),
            strides: [0; 3],
            injectors: Vec::new(),
            injected: zeros(),
            room,
        }
    }

    pub fn water_cut(&self, cell: usize) -> f64 {
        self.water_cuts[cell]
    }

    /// Takes the fluxes that this pressure drives.
    pub fn follow(&mut self, network: &Network, pressure: &[f64]) {
        self.strides = network.strides;
        self.outflows.fill(0.0);
        for (axis, (faces, &stride)) in network.faces.iter().zip(&network.strides).enumerate() {
            for (cell, next) in (stride..pressure.len()).enumerate() {
                let flux = faces[cell] * (pressure[cell] - pressure[next]);
                let (forward, back) = (flux.max(0.0), (-flux).max(0.0));
                (self.inflows[next][axis], self.inflows[cell][3 + axis]) = (forward, back);
                self.outflows[cell] += forward;
                self.outflows[next] += back;
            }
        }
        for &(cell, conductance) in network.producers().flat_map(|bore| &bore.layers) {
            self.outflows[cell] += conductance * pressure[cell];
        }
        let mut levels = pressure.to_vec();
        self.injectors.clear();
        for (bore, rate) in network.injectors() {
            let level = bore.pressure(pressure);
            let flow = |&(cell, own): &(usize, f64)| (cell, own * (level - pressure[cell]));
            let layers: Vec<_> = bore.layers.iter().map(flow).collect();
            layers.iter().for_each(|&(cell, flow)| self.outflows[cell] += (-flow).max(0.0));
            self.injectors.push(Injector { rate, layers });
            levels.push(level);
        }
        // Positive numbers are in the order of their bits, and plain integers sort fastest. The
        // node takes the place of the last few, where a difference drives no flow to speak of.
        let mask = levels.len().next_power_of_two() as u64 - 1;
        let rank = |(level, node): (&f64, u64)| (level.max(0.0).to_bits() & !mask) | node;
        let mut ranks: Vec<_> = levels.iter().zip(0..).map(rank).collect();
        ranks.sort_unstable();
        self.order = ranks.into_iter().rev().map(|rank| (rank & mask) as u32).collect();
    }

    pub fn advance(&mut self, table: &Table, days: f64) {
        let (cells, per_day) = (self.room.len(), days.recip());
        self.injected.fill(0.0);
        for node in self.order.iter().map(|&node| node as usize) {
            if node >= cells {
                self.injectors[node - cells].inject(&self.water_cuts, &mut self.injected);
                continue;
            }
            let (storage, before) = (self.room[node] * per_day, self.saturation[node]);
            let cut = |cell: usize| self.water_cuts.get(cell).copied().unwrap_or(0.0);
            let mut water = storage * before + self.injected[node];
            for (axis, &stride) in self.strides.iter().enumerate() {
                water += self.inflows[node][axis] * cut(node.wrapping_sub(stride))
                    + self.inflows[node][3 + axis] * cut(node + stride);
            }
            let after = table.balance(storage, self.outflows[node], water, before);
            (self.saturation[node], self.water_cuts[node]) = (after.saturation, after.water_cut);
        }
    }
}

impl Injector {
    /// Mixes the injected water with whatever flows back, and passes that on to the other layers.
    fn inject(&self, water_cuts: &[f64], injected: &mut [f64]) {
        let (mut water, mut total) = (self.rate, self.rate);
        for &(cell, flow) in self.layers.iter().filter(|layer| layer.1 < 0.0) {
            (water, total) = (water - flow * water_cuts[cell], total - flow);
        }
        for &(cell, flow) in self.layers.iter().filter(|layer| layer.1 > 0.0 && total > 0.0) {
            injected[cell] += flow * water / total;
        }
    }
}

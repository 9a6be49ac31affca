//! Random streams that are named, so that a draw never depends on the order of the work.

use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

/// A point in a tree of independent random streams.
#[derive(Clone, Copy, Debug)]
pub struct Streams([u8; 32]);

impl Streams {
    pub fn new(seed: u64) -> Self {
        Self(blake3::hash(&seed.to_le_bytes()).into())
    }

    /// The branch for one purpose.
    pub fn named(&self, name: &str) -> Self {
        Self(blake3::keyed_hash(&self.0, name.as_bytes()).into())
    }

    /// This branch's stream for one member, or for any other number.
    pub fn stream(&self, number: u64) -> ChaCha8Rng {
        let mut rng = ChaCha8Rng::from_seed(self.0);
        rng.set_stream(number);
        rng
    }
}

/// One standard normal draw.
#[inline]
pub fn normal(rng: &mut impl Rng) -> f64 {
    rng.sample(StandardNormal)
}

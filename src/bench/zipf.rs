//! Skewed choices, by the method of Gray et al. (SIGMOD 1994) that YCSB uses.

/// Draws rank `r` of `0..items` with a chance close to being in proportion to `1 / (r + 1)^theta`. The first two ranks
/// are exact.
#[derive(Clone, Copy, Debug)]
pub struct Zipf {
    items: u64,
    /// The weight of the first two ranks. `total` is the weight of all ranks.
    first_two: f64,
    total: f64,
    alpha: f64,
    eta: f64,
}

impl Zipf {
    /// A distribution over `items` ranks. `theta` is from 0, which is uniform, to below 1.
    pub fn new(items: u64, theta: f64) -> Self {
        assert!(items > 2 && (0.0..1.0).contains(&theta));
        let weight = |ranks: u64| (1..=ranks).map(|rank| (rank as f64).powf(-theta)).sum::<f64>();
        let (first_two, total) = (weight(2), weight(items));
        let eta = (1.0 - (2.0 / items as f64).powf(1.0 - theta)) / (1.0 - first_two / total);
        Self { items, first_two, total, alpha: 1.0 / (1.0 - theta), eta }
    }

    pub(crate) fn chance(&self, rank: u64) -> f64 {
        ((rank + 1) as f64).powf(self.alpha.recip() - 1.0) / self.total
    }

    /// The next rank.
    pub fn draw(&self, random: &mut fastrand::Rng) -> u64 {
        let uniform = random.f64();
        match uniform * self.total {
            weight if weight < 1.0 => 0,
            weight if weight < self.first_two => 1,
            _ => {
                let share = (self.eta * (uniform - 1.0) + 1.0).powf(self.alpha);
                ((self.items as f64 * share) as u64).min(self.items - 1)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn draws_follow_zipfs_law() {
        const DRAWS: usize = 200_000;
        for theta in [0.0, 0.8, 0.99] {
            let (zipf, mut random) = (Zipf::new(10_000, theta), fastrand::Rng::with_seed(1));
            let ranks: Vec<_> = (0..DRAWS).map(|_| zipf.draw(&mut random)).collect();
            let weight = |top: u64| (1..=top).map(|rank| 1.0 / (rank as f64).powf(theta)).sum::<f64>();
            for top in [1, 2, 100, 1000, 5000, 10_000] {
                let drawn = ranks.iter().filter(|&&rank| rank < top).count() as f64 / DRAWS as f64;
                let exact = weight(top) / weight(10_000);
                assert!((drawn - exact).abs() < 0.015, "theta {theta}, top {top}: {drawn} for {exact}");
            }
        }
    }
}

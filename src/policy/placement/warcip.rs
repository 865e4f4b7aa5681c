//! WARCIP, by Yang, Pei and Yang: a new version joins the cluster whose mean interval between writes is nearest to its
//! own, and survivors have a lane to themselves. A cluster that starves gives way to a split of the busiest.

use super::{LaneSetup, Now, Page, Place};

const CLUSTERS: u8 = 5;

pub struct Warcip {
    /// Each cluster's centre, and the pages that it has had in this period.
    clusters: Vec<(f32, u32)>,
    zone_pages: u32,
    left_of_period: u32,
}

impl Warcip {
    pub fn new(setting: LaneSetup) -> Self {
        let clusters = vec![(0.0, 0); (setting.lanes - 1).min(CLUSTERS).into()];
        Self { clusters, zone_pages: setting.zone_slots, left_of_period: 0 }
    }

    fn regroup(&mut self) {
        self.clusters.sort_by_key(|&(_, pages)| pages);
        if let [starved, .., busiest] = &mut self.clusters[..]
            && starved.1 < self.zone_pages
        {
            (starved.0, busiest.0) = (busiest.0 * 0.75, busiest.0 * 1.25);
        }
        self.clusters.sort_by(|a, b| a.0.total_cmp(&b.0));
        self.clusters.iter_mut().for_each(|(_, pages)| *pages = 0);
        self.left_of_period = 256 * self.zone_pages;
    }
}

impl Place for Warcip {
    fn lane(&mut self, page: &Page, _: Now) -> u8 {
        let count = self.clusters.len() as u8;
        let Some(age) = page.age.filter(|_| !page.moved) else { return count - u8::from(!page.moved) };
        if self.left_of_period == 0 {
            self.regroup();
        }
        self.left_of_period -= 1;
        let clusters = self.clusters.iter_mut().zip(0..);
        let nearest = clusters.min_by(|(a, _), (b, _)| (a.0 - age).abs().total_cmp(&(b.0 - age).abs()));
        let ((centre, pages), lane) = nearest.expect("there is a cluster");
        *centre += (age - *centre) / self.zone_pages as f32;
        *pages += 1;
        lane
    }
}

//! Tests of the mean write rate and of a device's projected life.

use super::*;
use crate::pool::{DeviceStatus, Smart};

const DAY: f64 = 24.0 * 3600.0;

#[test]
fn the_rate_is_a_mean_at_first_and_then_follows_the_last_days() {
    let mut lifetime = Lifetime::default();
    let mut rate_after = |seconds: f64, rate: f64, steps: u32| {
        (0..steps).for_each(|_| lifetime.advance(seconds, &[(seconds * rate) as u64]));
        lifetime.devices[0].bytes_per_second
    };
    assert_eq!(rate_after(1.0, 1000.0, 1), 1000.0);
    assert!((rate_after(1.0, 0.0, 9) - 100.0).abs() < 0.1);
    assert!((rate_after(60.0, 5000.0, 30 * 1440) - 5000.0).abs() < 0.1);
    assert!((rate_after(DAY, 0.0, 1) - 5000.0 / std::f64::consts::E).abs() < 0.1);
    assert_eq!(lifetime.devices[0].bytes, 1000 + 5000 * 30 * DAY as u64);
}

#[test]
fn life_follows_whichever_count_is_worse() {
    let life = |smart: Option<(u64, u8)>, bytes_per_second, endurance| {
        let smart =
            smart.map(|(bytes_written, percent_used)| Smart { bytes_written, percent_used, ..Smart::default() });
        let life =
            Life::of(&DeviceStatus { smart, ..Default::default() }, Sent { bytes: 250, bytes_per_second }, endurance);
        (life.used, life.seconds_left)
    };
    assert_eq!(life(None, 10.0, None), (None, None));
    assert_eq!(life(Some((0, 50)), 10.0, None), (Some(0.5), None));
    assert_eq!(life(None, 10.0, Some(1000)), (Some(0.25), Some(75.0)));
    assert_eq!(life(None, 0.0, Some(1000)), (Some(0.25), None));
    assert_eq!(life(Some((500, 1)), 10.0, Some(1000)), (Some(0.5), Some(50.0)));
    assert_eq!(life(Some((500, 75)), 10.0, Some(1000)), (Some(0.75), Some(25.0)));
    assert_eq!(life(Some((2000, 0)), 10.0, Some(1000)), (Some(2.0), Some(0.0)));
}

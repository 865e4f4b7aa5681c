use super::*;
use crate::device::model::{Faults, FlashOptions, Model, ModelOptions};

/// A drive whose size is a multiple of no zone size.
const DRIVE: FlashOptions =
    FlashOptions { slots: 70_000, kind: Kind::Conventional, unit: 256, spare: 0.18, out_of_step: 0 };

fn model(flash: FlashOptions, reports_wear: bool) -> Model {
    Model::new(ModelOptions { keeps_data: false, reports_wear, ..ModelOptions::new("model", flash) }).unwrap()
}

/// Probes with a clock that charges a nanosecond for each byte programmed.
fn run(model: &Model, mut progress: impl FnMut(Progress) -> ControlFlow<()>) -> Result<Report> {
    Probe::new(model)?.run(&|| Duration::from_nanos(model.programmed_bytes()), &mut progress)
}

fn probe(flash: FlashOptions, reports_wear: bool) -> Report {
    run(&model(flash, reports_wear), |_| ControlFlow::Continue(())).unwrap()
}

#[test]
fn finds_the_unit_by_counter_and_by_throughput() {
    for (unit, spare) in [(64, 0.07), (256, 0.18), (2048, 0.28)] {
        for by_counter in [true, false] {
            let report = probe(FlashOptions { unit, spare, ..DRIVE }, by_counter);
            assert_eq!(report.finding, Finding::Unit(unit), "{report:?}");
            assert!(report.trials.iter().all(|trial| trial.waf.is_some() == by_counter));
            assert_eq!(report.trials.last().unwrap().zone_slots, 2 * unit);
        }
    }
}

#[test]
fn an_odd_unit_or_a_drive_out_of_step_gives_an_upper_bound() {
    for (unit, out_of_step) in [(256, 0), (265, 0), (384, 0), (256, 32), (256, 128)] {
        for by_counter in [true, false] {
            let report = probe(FlashOptions { unit, out_of_step, ..DRIVE }, by_counter);
            let table: Vec<_> = report.trials.iter().map(|trial| (trial.zone_slots, trial.slowdown)).collect();
            println!("unit {unit}, {out_of_step} out of step, counter {by_counter}: {:?} {table:.2?}", report.finding);
            assert!(matches!(report.finding, Finding::Unit(found) if (unit..=4 * unit).contains(&found)));
        }
    }
}

#[test]
fn says_when_it_finds_no_unit() {
    assert_eq!(probe(FlashOptions { unit: 16, ..DRIVE }, true).finding, Finding::NeverCleans);
    assert_eq!(probe(FlashOptions { spare: 0.6, ..DRIVE }, true).finding, Finding::NeverCleans);
    assert_eq!(probe(FlashOptions { unit: 8192, spare: 0.3, ..DRIVE }, true).finding, Finding::AlwaysCleans);
}

#[test]
fn progress_ends_at_the_total_when_every_trial_runs() {
    let model = model(FlashOptions { unit: 4096, ..DRIVE }, true);
    let (total_bytes, mut last) = (Probe::new(&model).unwrap().total_bytes(), None);
    let report = run(&model, |progress| {
        last = Some(progress);
        ControlFlow::Continue(())
    });
    assert_eq!(report.unwrap().finding.to_string(), "the cleaning unit is at most 16MiB");
    assert_eq!(last, Some(Progress { written_bytes: total_bytes, total_bytes }));
    assert_eq!(model.wear().unwrap().unwrap().host_bytes, total_bytes);
}

#[test]
fn writes_noise_until_cancelled_and_leaves_the_drive_empty() {
    let model = Model::new(ModelOptions::new("model", FlashOptions { slots: 4096, unit: 64, ..DRIVE })).unwrap();
    let report = run(&model, |progress| {
        if progress.written_bytes <= bytes(1024) {
            return ControlFlow::Continue(());
        }
        let mut slots: Vec<_> = model.written_slots().into_iter().map(|slot| model.peek(slot)).collect();
        assert!(slots.iter().all(|slot| lz4_flex::compress(slot).len() >= SLOT_BYTES));
        slots.sort();
        assert!(slots.len() >= 512 && slots.windows(2).all(|pair| pair[0] != pair[1]));
        ControlFlow::Break(())
    });
    assert_eq!(report, Ok(Report { finding: Finding::Cancelled, trials: Vec::new() }));
    assert_eq!((model.programmed_bytes(), model.written_slots()), (bytes(1024), Vec::new()));
}

#[test]
fn a_failed_command_ends_the_probe() {
    let model = model(DRIVE, true);
    model.set_faults(1, Faults { write_error: 0.01, ..Faults::default() });
    assert!(matches!(run(&model, |_| ControlFlow::Continue(())), Err(Error::Device { operation: "write", .. })));
}

#[test]
fn refuses_drives_that_it_cannot_probe() {
    let fdp = FlashOptions { kind: Kind::Fdp { unit: 256, handles: 2 }, ..DRIVE };
    for (flash, reason) in [(fdp, "FDP"), (FlashOptions { slots: 2047, unit: 16, ..DRIVE }, "smaller")] {
        assert!(matches!(Probe::new(&model(flash, true)), Err(Error::Setup(why)) if why.contains(reason)));
    }
}

//! Prints the tables of docs/performance.md, and writes its chart to the path given, if any.

mod chart;
#[path = "../../harness/mod.rs"]
mod harness;
mod peers;

use harness::{Case, Form, THREADS, median};

const ROUNDS: usize = 101;
const CALLS: u64 = 5_000;

/// Added nanoseconds per call, by thread count.
type Row = [f64; THREADS.len()];

/// Each round visits every case, so that a slow minute of the machine slows them all alike.
fn measure(cases: &[Case], form: Form) -> (Vec<Row>, Row) {
    let mut added = vec![THREADS.map(|_| Vec::new()); cases.len()];
    let mut first_bare = THREADS.map(|_| Vec::new());
    for round in 0..ROUNDS {
        for (column, threads) in THREADS.into_iter().enumerate() {
            // A core that was idle starts slowly, so wake it first, and let the cases take turns to lead.
            cases[0].time(&cases[0].bare, form, threads, CALLS);
            for (row, case) in cases.iter().enumerate().cycle().skip(round).take(cases.len()) {
                let [bare, layered] = [&case.bare, &case.layered].map(|calls| {
                    case.time(calls, form, threads, CALLS).as_nanos() as f64 / CALLS as f64
                });
                added[row][column].push(layered - bare);
                first_bare[column].extend((row == 0).then_some(bare));
            }
        }
    }
    (added.into_iter().map(|row| row.map(median)).collect(), first_bare.map(median))
}

fn report_times(cases: &[Case], compared: &[usize]) {
    println!("{} cores, medians of {ROUNDS} rounds of {CALLS} calls a thread", harness::cores());
    let mut panels = Vec::new();
    for form in Form::ALL {
        let (rows, bare) = measure(cases, form);
        println!("\n| {} | {} |", form.name(), THREADS.map(|n| n.to_string()).join(" | "));
        for (name, row) in
            cases.iter().map(|case| case.name).zip(&rows).chain([("the bare call itself", &bare)])
        {
            println!("| {name} | {} |", row.map(|time| format!("{time:.0}")).join(" | "));
        }
        let of = |name| rows[cases.iter().position(|case| case.name.starts_with(name)).unwrap()];
        let (ours, cf_gears) = (of("tower-oauth"), of("cf-gears"));
        println!(
            "of cf-gears: {:.2} at 1 thread, {:.2} at 2",
            ours[0] / cf_gears[0],
            ours[1] / cf_gears[1]
        );
        println!(
            "2 threads over 1: {:.2}, and {:.2} for the bare call",
            ours[1] / ours[0],
            bare[1] / bare[0]
        );
        for pool in ["pool, one key", "pool, 100 keys", "pool, 10,000 keys"] {
            let (pooled, single) = (of(pool), of("with an extension"));
            println!(
                "{pool}: {:.2} of one token; 2 threads over 1: {:.2}",
                pooled[0] / single[0],
                pooled[1] / pooled[0]
            );
        }
        panels.push((
            form.name(),
            compared.iter().map(|&row| (cases[row].name, rows[row])).collect(),
        ));
    }
    if let Some(path) = std::env::args().nth(1) {
        std::fs::write(path, chart::svg(&panels)).unwrap();
    }
}

#[cfg(feature = "count-allocations")]
fn report_allocations(cases: &[Case]) {
    use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

    #[global_allocator]
    static ALLOCATOR: &StatsAlloc<std::alloc::System> = &INSTRUMENTED_SYSTEM;

    for case in cases {
        let added = Form::ALL.map(|form| {
            let [bare, layered] = [&case.bare, &case.layered].map(|calls| {
                // Fills a pool, and opens every stripe.
                case.time(calls, form, 8, 2 * CALLS);
                let region = Region::new(ALLOCATOR);
                case.time(calls, form, 1, CALLS);
                (region.change().allocations + region.change().reallocations) as f64 / CALLS as f64
            });
            format!("{:.2}", layered - bare)
        });
        println!("| {} | {} |", case.name, added.join(" | "));
    }
}

fn main() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (mut cases, peers) =
        runtime.block_on(async { (harness::our_cases(), peers::cases().await) });
    let compared: Vec<_> = (0..2).chain(cases.len()..cases.len() + peers.len()).collect();
    cases.extend(peers);
    cases.extend(runtime.block_on(async { harness::floor::cases() }));

    #[cfg(feature = "count-allocations")]
    report_allocations(&cases);
    if cfg!(not(feature = "count-allocations")) {
        report_times(&cases, &compared);
    }
}

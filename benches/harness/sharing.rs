//! Counting the writes of a call that go to a cache line which another thread uses.
//!
//! The benchmark runs again under valgrind's lackey, which prints every load and store. Its threads make
//! their calls one after another, since it matters only which lines each of them touches. So a count
//! depends neither on timing nor on the number of cores.

use std::{
    collections::HashMap,
    env,
    io::{self, BufRead, BufReader, Write},
    process::{Command, Stdio},
    sync::Barrier,
    thread,
};

use super::{
    Calls, Form,
    marks::{MARKS, Mark},
};

pub const THREADS: [usize; 2] = [2, 8];
const MOST_THREADS: usize = 8;
const CACHE_LINE: usize = 64;
const ORDERS: &str = "TOWER_OAUTH_UNDER_LACKEY";
const ADDRESS_OF_MARKS: &str = "marks at ";

/// Shared writes for each call, by form and by thread count.
pub type Counts = [[f64; THREADS.len()]; Form::ALL.len()];

/// `None` unless this is the run under lackey.
pub fn orders() -> Option<String> {
    env::var(ORDERS).ok()
}

/// In the run under lackey, makes each row's calls. A row comes with its number of calls for a thread.
pub fn make_calls(rows: &[(&Calls, u64)]) {
    // In one write, so that no line of the trace gets into it.
    let announcement = format!("{ADDRESS_OF_MARKS}{:x}\n", MARKS.as_ptr() as usize);
    io::stderr().write_all(announcement.as_bytes()).unwrap();

    let turns = &Barrier::new(MOST_THREADS);
    let run = |thread| {
        let in_turn = |threads, work: &dyn Fn(), then: Mark| {
            for turn in 0..threads {
                if turn == thread {
                    work();
                    if turn == threads - 1 {
                        then.leave();
                    }
                }
                turns.wait();
            }
        };
        for &(calls, count) in rows {
            in_turn(MOST_THREADS, &|| calls(Form::ClonePerCall, count), Mark::Forget);
            for form in Form::ALL {
                for threads in THREADS {
                    in_turn(threads, &|| calls(form, count), Mark::Report);
                }
            }
        }
    };
    // The same threads serve every row, so that no stack or heap passes from one to another.
    thread::scope(|scope| {
        for thread in 0..MOST_THREADS {
            scope.spawn(move || run(thread));
        }
    });
}

/// Runs this program again with `orders`, and returns the counts of the rows that it gives to
/// [`make_calls`]. `calls` has their numbers of calls.
pub fn count(orders: &str, calls: impl Iterator<Item = u64>) -> Vec<Counts> {
    let mut lackey = Command::new("valgrind")
        .args([
            "--tool=lackey",
            "--quiet",
            "--basic-counts=no",
            "--trace-mem=yes",
            "--trace-sched=yes",
        ])
        .args(env::args())
        .env(ORDERS, orders)
        // Each thread gets a heap of its own on any machine, and reuses no block of another's heap.
        .env("GLIBC_TUNABLES", "glibc.malloc.arena_max=64:glibc.malloc.tcache_count=0")
        .stderr(Stdio::piped())
        .spawn()
        .expect("this benchmark needs valgrind");
    let mut totals = shared_writes(BufReader::new(lackey.stderr.take().unwrap())).into_iter();
    assert!(lackey.wait().unwrap().success());
    let mut next = |calls: u64| totals.next().unwrap() as f64 / calls as f64;
    calls
        .map(|calls| Form::ALL.map(|_| THREADS.map(|threads| next(calls * threads as u64))))
        .collect()
}

/// Who has used one cache line, and how often it was written.
struct Uses {
    first_thread: usize,
    is_shared: bool,
    writes: u64,
}

/// Reads a trace, and returns a total for each [`Mark::Report`].
fn shared_writes(mut trace: impl BufRead) -> Vec<u64> {
    let (mut totals, mut lines) = (Vec::new(), HashMap::<usize, Uses>::new());
    let (mut marks_at, mut thread, mut calling) = (None, 0, None);
    let mut text = String::new();
    while trace.read_line(&mut text).unwrap() > 0 {
        match Event::parse(&text) {
            Event::MarksAt(address) => marks_at = Some(address),
            Event::Switch(next) => thread = next,
            Event::Access { address, is_write } => {
                let offset = marks_at.and_then(|start| address.checked_sub(start));
                match offset.and_then(|offset| Mark::ALL.get(offset)) {
                    Some(_) if !is_write => {}
                    Some(Mark::Begin) => calling = Some(thread),
                    Some(Mark::End) => calling = None,
                    Some(Mark::Forget) => lines.clear(),
                    Some(Mark::Report) => {
                        let shared = lines.drain().filter(|(_, uses)| uses.is_shared);
                        totals.push(shared.map(|(_, uses)| uses.writes).sum());
                    }
                    None if calling == Some(thread) => {
                        let unused = Uses { first_thread: thread, is_shared: false, writes: 0 };
                        let uses = lines.entry(address / CACHE_LINE).or_insert(unused);
                        uses.is_shared |= uses.first_thread != thread;
                        uses.writes += u64::from(is_write);
                    }
                    None => {}
                }
            }
            Event::Other => {}
        }
        text.clear();
    }
    totals
}

enum Event {
    MarksAt(usize),
    /// Another thread runs from here on.
    Switch(usize),
    Access {
        address: usize,
        is_write: bool,
    },
    Other,
}

impl Event {
    fn parse(text: &str) -> Self {
        let hex = |digits: &str| usize::from_str_radix(digits.trim(), 16).unwrap();
        match text.split_at_checked(3) {
            Some(("I  ", _)) => Self::Other,
            // A load, a store, or both in one instruction.
            Some((kind @ (" L " | " S " | " M "), rest)) => Self::Access {
                address: hex(rest.split(',').next().unwrap()),
                is_write: kind != " L ",
            },
            _ if text.contains("acquired lock") => {
                Self::Switch(text.split(['[', ']']).nth(1).unwrap().parse().unwrap())
            }
            _ if text.starts_with("--") => Self::Other,
            _ => match text.strip_prefix(ADDRESS_OF_MARKS) {
                Some(address) => Self::MarksAt(hex(address)),
                // The program's own words, such as those of a panic.
                None => {
                    eprint!("{text}");
                    Self::Other
                }
            },
        }
    }
}

pub fn print(rows: impl Iterator<Item = (&'static str, Counts)>) {
    let columns =
        Form::ALL.map(|form| THREADS.map(|threads| format!("{threads} threads, {}", form.name())));
    println!("| shared writes in a call | {} |", columns.as_flattened().join(" | "));
    for (name, counts) in rows {
        let counts = counts
            .map(|by_threads| by_threads.map(|count| ((count * 10.0).round() / 10.0).to_string()));
        println!("| {name} | {} |", counts.as_flattened().join(" | "));
    }
}

//! Makes the same random system calls in a directory on sixfs and in one on ext4, as several
//! users, and stops at the first difference. It needs root. With no steps it compares the trees.

mod call;
mod choose;
mod intended;
mod listing;
mod look;
mod side;
mod user;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::time::ClockId;

use choose::Chooser;
use side::Side;
use user::USERS;

/// How many of the last calls a failure shows.
const SHOWN: usize = 30;
/// Comparing times costs a tick of the clock, so only one step in so many does.
const TIMED: u32 = 8;

fn main() -> Result<ExitCode> {
    let args: Vec<String> = std::env::args().collect();
    let [_, sixfs, ext4, seed, steps] = &args[..] else {
        bail!("usage: versus-ext4 SIXFS_DIR EXT4_DIR SEED STEPS");
    };
    let mut sides = [Side::new(sixfs)?, Side::new(ext4)?];
    let mut history = Vec::new();
    if let Err(error) = run(&mut sides, seed.parse()?, steps.parse()?, &mut history) {
        let last = history[history.len().saturating_sub(SHOWN)..].join("\n");
        eprintln!("{last}\nseed {seed}, step {}: {error:#}", history.len());
        return Ok(ExitCode::FAILURE);
    }
    Ok(ExitCode::SUCCESS)
}

fn run(sides: &mut [Side; 2], seed: u64, steps: u32, history: &mut Vec<String>) -> Result<()> {
    let mut rng = fastrand::Rng::with_seed(seed);
    for step in 1..=steps {
        sides[1].enter()?;
        let call = Chooser::new(&mut rng)?.call();
        let user = &USERS[rng.usize(..USERS.len())];
        let timed = rng.u32(..TIMED) == 0;
        if timed {
            await_tick()?;
        }
        let [sixfs, ext4] = sides.each_mut().map(|side| side.step(user, &call, timed));
        let (sixfs, ext4) = (sixfs?, ext4?);
        history.push(format!("{step:6} {}: {call:?} = {:.60}", user.name, ext4[0]));
        compare(&sixfs, &ext4)?;
    }
    let [sixfs, ext4] = sides.each_mut().map(Side::finish);
    compare(&sixfs?, &ext4?).context("the final trees")
}

/// Waits until the clock that stamps files is past every stamp so far, so that a change shows.
fn await_tick() -> Result<()> {
    let start = ClockId::CLOCK_REALTIME.now()?;
    while ClockId::CLOCK_REALTIME_COARSE.now()? <= start {
        std::thread::sleep(Duration::from_micros(200));
    }
    Ok(())
}

fn compare(sixfs: &[String], ext4: &[String]) -> Result<()> {
    let only = |name, these: &[String], those: &[String]| -> String {
        let lines = these.iter().filter(|line| !those.contains(line));
        lines.map(|line| format!("\n{name:>5}: {line}")).collect()
    };
    if sixfs != ext4 {
        bail!("the results differ:{}{}", only("sixfs", sixfs, ext4), only("ext4", ext4, sixfs));
    }
    Ok(())
}

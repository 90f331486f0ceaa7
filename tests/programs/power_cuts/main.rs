//! Power cuts and kills, built from the writes of a real daemon.
//!
//! In each round, concurrent clients use a mount whose image is the simulated disk. From the disk's
//! record come images that a cut could have left, and each must keep the promise to each client.
//! A seed fixes what the clients do but not how they interleave, so the first bad image is kept.

mod client;
mod commands;
mod cuts;
mod promise;
#[path = "../record.rs"]
mod record;

use std::fs;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Parser;
use fastrand::Rng;

use client::Client;
use commands::Mount;
use cuts::{Fault, Recording};
use promise::History;

const CLIENTS: usize = 4;
/// What each client does in a round. Together they write about 30 MiB.
const ACTIONS: usize = 150;
const STATES_PER_ROUND: usize = 100;
/// One state in this many is also recovered by a mount, which is slow.
const MOUNT_EVERY: usize = 8;
const CUTS_PER_RECOVERY: usize = 5;

/// Checks the states that power cuts leave of a busy mount. The sixfs commands come from PATH.
#[derive(Parser)]
struct Args {
    /// The seed of the first round. Each further round takes the next
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// How many states to check
    #[arg(long, default_value_t = STATES_PER_ROUND)]
    states: usize,
    /// The size of the image, at least 8M unless it may grow. The log grows with it
    #[arg(long, default_value = "8M")]
    size: String,
    /// Let the image grow by itself
    #[arg(long)]
    grow: bool,
    /// Make the image without checksums on file data
    #[arg(long)]
    no_checksums: bool,
    /// Check kills, and power cuts during the recovery from them
    #[arg(long)]
    kills: bool,
    /// Mount options, besides discard
    #[arg(short, default_value = "")]
    options: String,
    /// Make the disk break its contract, to show that the checks can fail
    #[arg(long)]
    fault: Option<Fault>,
    /// A directory to work in. The first bad image stays there, as broken.bad
    dir: PathBuf,
}

/// Runs the clients on a new filesystem, and returns what the disk saw and what each client did.
fn run_clients(args: &Args, rng: &mut Rng) -> Result<(Recording, Vec<History>)> {
    let mut mkfs_args = vec!["-qF", "backing", &args.size];
    if args.no_checksums {
        mkfs_args.push("--no-checksums");
    }
    commands::run("mkfs-sixfs", &mkfs_args)?;
    if args.grow {
        commands::run("sixfs", &["resize", "--grow", "backing"])?;
    }
    let base = fs::read("backing")?;
    let disk = Mount::disk("backing", "record", "disk")?;
    let mount = Mount::sixfs("disk", &format!("discard,{}", args.options))?;
    let mut histories = std::thread::scope(|scope| {
        let threads = Vec::from_iter((0..CLIENTS).map(|number| {
            let client = Client::new(number, rng.fork());
            scope.spawn(|| client.run(ACTIONS))
        }));
        threads.into_iter().map(|thread| thread.join().unwrap()).collect::<Result<Vec<_>>>()
    })?;
    mount.unmount()?;
    let end = client::position()?;
    histories.iter_mut().for_each(|history| history.acknowledge(end));
    disk.unmount()?;
    let recording = Recording::parse(base, &fs::read("record")?)?;
    ensure!(recording.last_image() == fs::read("backing")?, "the record differs from the disk");
    Ok((recording, histories))
}

/// Checks all that is promised of an image that was cut at `position`.
fn check(image: &[u8], position: u64, histories: &[History], mount: bool) -> Result<()> {
    fs::write("cut", image)?;
    commands::fsck("cut")?;
    let found = commands::export("cut")?;
    promise::check(histories, position, &found)?;
    if mount {
        ensure!(commands::read_mounted("cut")? == found, "a mount shows other content than export");
        commands::fsck("cut")?;
        ensure!(commands::export("cut")? == found, "recovery changed the content");
    }
    Ok(())
}

/// Checks an image that was left by a kill at `position`, and by power cuts while a mount recovers it.
fn check_recovery(
    recording: &Recording,
    image: &[u8],
    position: u64,
    histories: &[History],
) -> Result<()> {
    fs::write("backing", image)?;
    let disk = Mount::disk("backing", "record", "disk")?;
    Mount::sixfs("disk", "discard")?.unmount()?;
    disk.unmount()?;
    let recovery = Recording::parse(Vec::new(), &fs::read("record")?)?;
    let both = recording.with_recovery(position, &recovery);
    let mut rng = Rng::with_seed(position);
    let mut cuts = both.cuts(CUTS_PER_RECOVERY, None, &mut rng);
    cuts.try_for_each(|(_, image)| check(&image, position, histories, false))
}

fn main() -> Result<()> {
    let args = Args::parse();
    fs::create_dir_all(args.dir.join(commands::MOUNT_POINT))?;
    std::env::set_current_dir(&args.dir)?;
    let (mut seed, mut checked, mut broken) = (args.seed, 0, 0);
    while checked < args.states {
        let mut rng = Rng::with_seed(seed);
        let (recording, histories) = run_clients(&args, &mut rng)?;
        println!("seed {seed}: {recording}");
        let count = STATES_PER_ROUND.min(args.states - checked);
        let after_kill = Vec::from_iter(histories.iter().map(History::for_kills));
        let promised = if args.kills { &after_kill } else { &histories };
        let states: Box<dyn Iterator<Item = _>> = if args.kills && args.fault.is_none() {
            Box::new(recording.kills(count, &mut rng))
        } else {
            Box::new(recording.cuts(count, args.fault, &mut rng))
        };
        for (position, image) in states {
            let mounts = checked % MOUNT_EVERY == 0;
            let mut result = check(&image, position, promised, mounts);
            if result.is_ok() && mounts && args.kills && args.fault.is_none() {
                result = check_recovery(&recording, &image, position, &histories);
            }
            if let Err(error) = result {
                println!("seed {seed}, cut at {position}: {error:#}");
                if broken == 0 {
                    fs::write("broken.bad", image)?;
                }
                broken += 1;
            }
            checked += 1;
        }
        seed += 1;
    }
    ensure!(broken == 0, "{broken} of {checked} states break the promise");
    println!("checked {checked} states");
    Ok(())
}

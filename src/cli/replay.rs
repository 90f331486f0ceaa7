//! `sixfs replay`.

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{Args, value_parser};

use super::{about, options, with_stdout};
use crate::cache::Policy;
use crate::observe::replay::{self, Setup};
use crate::observe::{explain, trace};

/// The most buffers, or queues, that are worth drawing.
const MAX_DRAWN: u32 = 1024;

/// How many queues are drawn if the user does not say.
const DRAWN_QUEUES: u32 = 4;

const HELP: &str = "\
A trace has one block number a line, perhaps after r or w. It may be compressed.

Examples:
  sixfs replay --buffers 250,500,1000 --policy adaptive my.trace
  sixfs replay --buffers 1000 --column 5 cloudPhysicsIO.csv.zst
  printf '1\\nw 2\\n3\\n4\\n5\\n' | sixfs replay --buffers 3 --queues 2 --explain -";

/// Run a trace through the buffer cache, and compare with the optimal policy
#[derive(Args)]
#[command(after_help = HELP)]
pub struct Replay {
    /// The cache sizes to try, separated by commas
    #[arg(long, required = true, value_name = "N", value_delimiter = ',', value_parser = value_parser!(u32).range(1..))]
    buffers: Vec<u32>,
    /// The number of hash queues [default: one a buffer, or 4 with --explain]
    #[arg(long, value_name = "Q", value_parser = value_parser!(u32).range(1..=1 << 24))]
    queues: Option<u32>,
    /// lru or adaptive
    #[arg(long, value_name = "P", default_value = "lru", value_parser = options::policy)]
    policy: Policy,
    /// When a read follows the one before, read this many blocks ahead with breada
    #[arg(long, value_name = "BLOCKS", default_value = "0", value_parser = value_parser!(u32).range(..=1024))]
    readahead: u32,
    /// Take the block numbers from this column of a CSV file or a table, counting from 1
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..))]
    column: Option<u16>,
    /// Print a JSON list, with an object for each size
    #[arg(long, conflicts_with = "explain")]
    json: bool,
    /// Draw the hash queues and the free list after each step
    #[arg(long)]
    explain: bool,
    /// The trace, or - for standard input
    trace: PathBuf,
}

impl Replay {
    pub fn run(self) -> Result<()> {
        let mut queues = self.queues;
        // A drawing must show each block on the queue that its number says.
        let mut modulus = 1;
        if self.explain {
            let drawn_queues = self.queues.unwrap_or(DRAWN_QUEUES);
            let drawable =
                drawn_queues <= MAX_DRAWN && self.buffers.iter().all(|&count| count <= MAX_DRAWN);
            ensure!(drawable, "--explain draws at most {MAX_DRAWN} buffers and queues");
            queues = Some(drawn_queues);
            modulus = u64::from(drawn_queues);
        }
        let column = self.column.map(usize::from);
        let trace = about(&self.trace, || {
            if self.trace == *"-" {
                trace::read(io::stdin(), column)
            } else {
                trace::read(File::open(&self.trace)?, column)
            }
        })?;
        let setup = Setup {
            queues: queues.map(|count| count as usize),
            policy: self.policy,
            read_ahead: self.readahead,
        };
        let replay = replay::Replay::new(trace, setup, modulus)?;
        with_stdout(|out| {
            let mut outcomes = Vec::new();
            for buffers in self.buffers.iter().map(|&count| count as usize) {
                if self.explain {
                    explain::explain(&replay, buffers, out)?;
                }
                outcomes.push(replay.run(buffers)?);
            }
            if self.json {
                writeln!(out, "{}", serde_json::to_string(&outcomes)?)?
            } else {
                replay::plot(&outcomes, out)?
            }
            Ok(())
        })
    }
}

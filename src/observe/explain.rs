//! A replay that draws the lists after each step, as a textbook figure does.

use std::io::Write;

use anyhow::Result;

use super::replay::Replay;
use crate::cache::watch::{BufView, Case, Direction, Event, Status};
use crate::cache::{BlockNo, Cache};

const LEGEND: &str = "* delayed write   + read ahead   [ ] locked for I/O   - no block";

/// Replays a trace and explains each step. The I/O that one step starts is finished just before the
/// next step, unless that step asks for one of its blocks and so has to wait for it.
pub fn explain(replay: &Replay, buffers: usize, out: &mut impl Write) -> Result<()> {
    let (cache, dev) = replay.cache(buffers)?;
    let watcher = cache.watch(4 * buffers + 16);
    writeln!(out, "{LEGEND}")?;
    for (n, reference) in replay.trace.iter().enumerate() {
        let letter = if reference.write { 'w' } else { 'r' };
        let number = reference.block;
        writeln!(out, "\nstep {}: {letter} {number}", n + 1)?;
        if !is_in_io(&cache, replay.block(n)) {
            cache.settle();
        }
        replay.step(&cache, dev, n)?;
        for line in watcher.events.try_iter().filter_map(|event| narrate(replay, event)) {
            writeln!(out, "  {line}")?;
        }
        draw(replay, &cache, out)?;
    }
    Ok(writeln!(out)?)
}

fn is_in_io(cache: &Cache, block: BlockNo) -> bool {
    let mut found = false;
    cache.survey(|_, buf| found |= buf.block == Some(block) && buf.status.contains(Status::IO));
    found
}

fn narrate(replay: &Replay, event: Event) -> Option<String> {
    let number = |block: BlockNo| replay.number(block);
    let buffer = |of: Option<BlockNo>| match of {
        Some(block) => format!("{}'s buffer", number(block)),
        None => "an empty buffer".into(),
    };
    Some(match event {
        Event::Get { case, other, .. } => {
            let action = match case {
                Case::Found => "take it off the free list".into(),
                Case::Reused => format!("take {} from the head", buffer(other)),
                Case::Delayed => format!("start writing {}, try the next", buffer(other)),
                Case::Empty => "sleep until any buffer is released".into(),
                Case::Busy => "sleep until it is released".into(),
            };
            format!("case {}, {}: {action}", case as u8, Case::NAMES[case as usize - 1])
        }
        Event::Ahead { block, evicted, .. } => {
            format!("read ahead: start reading {} into {}", number(block), buffer(evicted))
        }
        Event::Request { direction, first, count, .. } => {
            let verb = if direction == Direction::Read { "read" } else { "wrote" };
            let blocks: Vec<_> = (0..count).map(|n| number(first.plus(n)).to_string()).collect();
            format!("device: {verb} {}", blocks.join(", "))
        }
        Event::Release { call, block, .. } => {
            format!("{}: {} goes to the tail", call.name(), number(block))
        }
        Event::Flush | Event::Wait { .. } => return None,
    })
}

fn draw(replay: &Replay, cache: &Cache, out: &mut impl Write) -> Result<()> {
    let show = |buf: BufView| {
        let Some(block) = buf.block else { return " -".into() };
        let mut text = replay.number(block).to_string();
        if buf.status.contains(Status::DELAYED) {
            text.push('*');
        }
        if buf.status.contains(Status::AHEAD) {
            text.push('+');
        }
        if buf.status.contains(Status::IO) { format!(" [{text}]") } else { format!(" {text}") }
    };
    let mut queues = vec![String::new(); cache.config().queues];
    cache.survey(|queue, buf| queues[queue] += &show(buf));
    for (number, queue) in queues.iter().enumerate() {
        writeln!(out, "    queue {number:<3} |{queue}")?;
    }
    let free: String = cache.free_list().into_iter().map(show).collect();
    Ok(writeln!(out, "    free list | head >{free} < tail")?)
}

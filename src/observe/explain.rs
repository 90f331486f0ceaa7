//! A replay that draws the lists after each step, as a textbook figure does.

use std::io::Write;

use anyhow::Result;

use super::replay::Replay;
use crate::cache::watch::{BufView, Case, Direction, Event, Status};
use crate::cache::{BlockNo, Cache};

const LEGEND: &str = "* delayed write   + read ahead   [ ] locked for I/O   - no block";

/// The I/O that one step starts ends just before the next, unless that step has to wait for it.
pub fn explain(replay: &Replay, buffers: usize, out: &mut impl Write) -> Result<()> {
    let (cache, dev) = replay.cache(buffers)?;
    let watcher = cache.watch(4 * buffers + 16);
    writeln!(out, "{LEGEND}")?;
    for (n, reference) in replay.trace.iter().enumerate() {
        let (mut pending, block) = (Vec::new(), replay.block(n));
        cache
            .survey(|_, buf| pending.extend(buf.block.filter(|_| buf.status.contains(Status::IO))));
        writeln!(out, "\nstep {}: {} {}", n + 1, if reference.write { 'w' } else { 'r' }, {
            reference.block
        })?;
        if !pending.contains(&block) {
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

fn narrate(replay: &Replay, event: Event) -> Option<String> {
    let number = |block: BlockNo| replay.number(block);
    let buffer = |of: Option<BlockNo>| {
        of.map_or("an empty buffer".into(), |b| format!("{}'s buffer", number(b)))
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
        let mark = |status, mark| if buf.status.contains(status) { mark } else { "" };
        let (open, close) = (mark(Status::IO, "["), mark(Status::IO, "]"));
        format!(
            " {open}{}{}{}{close}",
            replay.number(block),
            mark(Status::DELAYED, "*"),
            mark(Status::AHEAD, "+")
        )
    };
    let mut queues = vec![String::new(); cache.config().queues];
    cache.survey(|queue, buf| queues[queue] += &show(buf));
    for (number, queue) in queues.iter().enumerate() {
        writeln!(out, "    queue {number:<3} |{queue}")?;
    }
    let free: String = cache.free_list().into_iter().map(show).collect();
    Ok(writeln!(out, "    free list | head >{free} < tail")?)
}

//! The screen of `sixfs top`. It fits 80 by 24, and its graphs grow with the terminal.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use indicatif::HumanBytes;
use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Block, Paragraph, Sparkline};

use super::{Report, percent};
use crate::cache::Stats;

/// More samples than any terminal has columns.
const HISTORY: usize = 1024;

/// What happened between two reports.
#[derive(Clone, Copy, Default)]
struct Sample {
    /// `None` if nothing was asked for.
    hit_percent: Option<u64>,
    /// Bytes a second.
    asked: u64,
    read: u64,
    written: u64,
}

pub struct Top {
    title: String,
    report: Report,
    samples: VecDeque<Sample>,
}

impl Top {
    pub fn new(title: String, report: Report) -> Self {
        Self { title, report, samples: VecDeque::new() }
    }

    /// Takes in the report that came `elapsed` after the last.
    pub fn update(&mut self, report: Report, elapsed: Duration) {
        let change = |count: fn(&Stats) -> u64| {
            count(&report.stats).saturating_sub(count(&self.report.stats))
        };
        let rate =
            |blocks: u64| ((blocks * report.block_size) as f64 / elapsed.as_secs_f64()) as u64;
        let asked = change(|s| s.hits + s.misses);
        let sample = Sample {
            hit_percent: (asked > 0).then(|| percent(change(|s| s.hits), asked).round() as u64),
            asked: rate(asked),
            read: rate(change(|s| s.blocks_read)),
            written: rate(change(|s| s.blocks_written)),
        };
        self.samples.push_front(sample);
        self.samples.truncate(HISTORY);
        self.report = report;
    }

    pub fn draw(&self, frame: &mut Frame<'_>) {
        let (report, stats) = (&self.report, &self.report.stats);
        let rows = [Length(1), Length(1), Fill(1), Length(7), Length(7)];
        let [header, disk, graphs, middle, bottom] = Layout::vertical(rows).areas(frame.area());
        let size = HumanBytes(report.buffers * report.block_size);
        let summary = format!(" {size} {}  {} commits  q quits ", report.policy, report.commits);
        let [left, right] =
            Layout::horizontal([Fill(1), Length(summary.len() as u16)]).areas(header);
        frame.render_widget(Line::from(format!(" sixfs top  {}", self.title)).reversed(), left);
        frame.render_widget(Line::from(summary).reversed(), right);
        frame.render_widget(Line::from(format!(" disk {}", report.device_time())), disk);
        self.draw_graphs(frame, graphs);

        let [states, kinds] = Layout::horizontal([Fill(1); 2]).areas(middle);
        bars(
            frame,
            states,
            "buffers by state",
            Color::Cyan,
            largest_first(&report.buffers_by_state),
        );
        bars(
            frame,
            kinds,
            "buffers by kind of block",
            Color::Blue,
            largest_first(&report.buffers_by_kind),
        );

        let [cases, ahead, queues] = Layout::horizontal([Fill(8), Fill(6), Fill(6)]).areas(bottom);
        let names = ["1 found", "2 reused", "3 delayed", "4 none free", "5 locked"];
        bars(
            frame,
            cases,
            "getblk cases",
            Color::Green,
            names.into_iter().zip(stats.getblk_cases).collect(),
        );
        let fates = vec![
            ("read", stats.readahead_blocks),
            ("used", stats.readahead_used),
            ("wasted", stats.readahead_wasted),
        ];
        bars(frame, ahead, "read-ahead", Color::Yellow, fates);
        let lengths = ["0", "1", "2", "3", "4+"].into_iter().zip(report.queue_lengths).collect();
        bars(frame, queues, "hash queue lengths", Color::Magenta, lengths);
    }

    fn draw_graphs(&self, frame: &mut Frame<'_>, area: Rect) {
        let (now, stats) = (self.samples.front().copied().unwrap_or_default(), &self.report.stats);
        let ratio = now.hit_percent.map_or("-".into(), |percent| format!("{percent}%"));
        let overall = percent(stats.hits, stats.hits + stats.misses);
        let rate = |name, bytes| format!("{name} {}/s", HumanBytes(bytes));
        let graph = |title: String,
                     color: Color,
                     top,
                     value: fn(&Sample) -> u64,
                     area: Rect,
                     frame: &mut Frame<'_>| {
            let columns = (0..area.width.saturating_sub(2).into()).rev();
            let values: Vec<u64> =
                columns.map(|age| self.samples.get(age).map_or(0, value)).collect();
            let top = values.iter().copied().fold(top, u64::max);
            frame.render_widget(
                Sparkline::default().block(boxed(&title)).data(values).max(top).fg(color),
                area,
            );
        };
        let [upper, lower] = Layout::vertical([Fill(1); 2]).areas(area);
        let [[hits, asked], [read, written]] =
            [upper, lower].map(|row| Layout::horizontal([Fill(1); 2]).areas(row));
        graph(
            format!("hits {ratio}, {overall:.1}% overall"),
            Color::Green,
            100,
            |s| s.hit_percent.unwrap_or(0),
            hits,
            frame,
        );
        graph(rate("through the cache", now.asked), Color::Cyan, 1, |s| s.asked, asked, frame);
        graph(rate("device reads", now.read), Color::Yellow, 1, |s| s.read, read, frame);
        graph(rate("device writes", now.written), Color::Red, 1, |s| s.written, written, frame);
    }
}

fn boxed(title: &str) -> Block<'static> {
    Block::bordered().title(format!(" {title} ")).fg(Color::Reset)
}

fn largest_first(counts: &BTreeMap<String, u64>) -> Vec<(&str, u64)> {
    let mut rows: Vec<_> = counts.iter().map(|(name, &count)| (name.as_str(), count)).collect();
    rows.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
    rows
}

/// A box with a name, a count and a bar on each row.
fn bars(frame: &mut Frame<'_>, area: Rect, title: &str, color: Color, rows: Vec<(&str, u64)>) {
    let most = rows.iter().map(|row| row.1).max().unwrap_or(0).max(1);
    let (names, digits) =
        (rows.iter().map(|row| row.0.len()).max().unwrap_or(0), most.to_string().len());
    let room = usize::from(area.width).saturating_sub(names + digits + 4);
    let line = |(name, count): (&str, u64)| {
        let bar = "■".repeat((count as f64 / most as f64 * room as f64).ceil() as usize);
        Line::from(vec![format!("{name:names$} {count:>digits$} ").into(), bar.fg(color)])
    };
    frame.render_widget(
        Paragraph::new(rows.into_iter().map(line).collect::<Vec<_>>()).block(boxed(title)),
        area,
    );
}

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
        let report = &self.report;
        let rows = [
            Length(1),
            Length(1 + u16::from(report.remote.is_some())),
            Fill(1),
            Length(7),
            Length(7),
        ];
        let [header, disk, graphs, middle, bottom] = Layout::vertical(rows).areas(frame.area());
        let size = HumanBytes(report.buffers * report.block_size);
        let summary = format!(" {size} {}  {} commits  q quits ", report.policy, report.commits);
        let [left, right] =
            Layout::horizontal([Fill(1), Length(summary.len() as u16)]).areas(header);
        frame.render_widget(Line::from(format!(" sixfs top  {}", self.title)).reversed(), left);
        frame.render_widget(Line::from(summary).reversed(), right);
        let server = report.remote.map_or(String::new(), |remote| format!("\n server {remote}"));
        frame
            .render_widget(Paragraph::new(format!(" disk {}{server}", report.device_time())), disk);
        self.draw_graphs(frame, graphs);
        self.draw_census(frame, middle);
        self.draw_counters(frame, bottom);
    }

    fn draw_census(&self, frame: &mut Frame<'_>, area: Rect) {
        let report = &self.report;
        let [states, kinds] = Layout::horizontal([Fill(1); 2]).areas(area);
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
    }

    fn draw_counters(&self, frame: &mut Frame<'_>, area: Rect) {
        let report = &self.report;
        let stats = &report.stats;
        let [cases, ahead, queues] = Layout::horizontal([Fill(8), Fill(6), Fill(6)]).areas(area);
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
        let [upper, lower] = Layout::vertical([Fill(1); 2]).areas(area);
        let [hits, asked] = Layout::horizontal([Fill(1); 2]).areas(upper);
        let [read, written] = Layout::horizontal([Fill(1); 2]).areas(lower);
        self.draw_hits(frame, hits);
        self.draw_rate(frame, asked, "through the cache", Color::Cyan, |sample| sample.asked);
        self.draw_rate(frame, read, "device reads", Color::Yellow, |sample| sample.read);
        self.draw_rate(frame, written, "device writes", Color::Red, |sample| sample.written);
    }

    fn draw_hits(&self, frame: &mut Frame<'_>, area: Rect) {
        let ratio = match self.samples.front().and_then(|sample| sample.hit_percent) {
            Some(percent) => format!("{percent}%"),
            None => "-".into(),
        };
        let stats = &self.report.stats;
        let overall = percent(stats.hits, stats.hits + stats.misses);
        let title = format!("hits {ratio}, {overall:.1}% overall");
        let values = self.history(area, |sample| sample.hit_percent.unwrap_or(0));
        frame.render_widget(graph(&title, values, 100).fg(Color::Green), area);
    }

    fn draw_rate(
        &self,
        frame: &mut Frame<'_>,
        area: Rect,
        name: &str,
        color: Color,
        rate: fn(&Sample) -> u64,
    ) {
        let now = self.samples.front().map_or(0, rate);
        let title = format!("{name} {}/s", HumanBytes(now));
        frame.render_widget(graph(&title, self.history(area, rate), 1).fg(color), area);
    }

    /// One value for each column inside the border of `area`, oldest first.
    fn history(&self, area: Rect, value: fn(&Sample) -> u64) -> Vec<u64> {
        let columns = usize::from(area.width.saturating_sub(2));
        (0..columns).rev().map(|age| self.samples.get(age).map_or(0, value)).collect()
    }
}

/// A graph whose scale reaches its largest value, and at least `least_top`.
fn graph(title: &str, values: Vec<u64>, least_top: u64) -> Sparkline<'static> {
    let top = values.iter().copied().fold(least_top, u64::max);
    Sparkline::default().block(boxed(title)).data(values).max(top)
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
    let most = rows.iter().map(|&(_, count)| count).max().unwrap_or(0).max(1);
    let name_width = rows.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    let digits = most.to_string().len();
    let room = usize::from(area.width).saturating_sub(name_width + digits + 4);
    let line = |(name, count): (&str, u64)| {
        let bar = "■".repeat((count as f64 / most as f64 * room as f64).ceil() as usize);
        Line::from(vec![format!("{name:name_width$} {count:>digits$} ").into(), bar.fg(color)])
    };
    frame.render_widget(
        Paragraph::new(rows.into_iter().map(line).collect::<Vec<_>>()).block(boxed(title)),
        area,
    );
}

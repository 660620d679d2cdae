//! Results as Markdown and as a chart, each held against its target.

use crate::contenders::{ALL, DIESEL, ENVELOPE, SEA_ORM, TUNED};
use crate::fixture::Engine;
use crate::race::{Times, Workload};

pub struct Line {
    pub engine: Engine,
    pub workload: Workload,
    pub times: Vec<(&'static str, Times)>,
}

/// A ratio, in bold if it is above its target.
pub fn judged(ratio: f64, target: f64) -> String {
    if ratio <= target { format!("{ratio:.2}") } else { format!("**{ratio:.2}**") }
}

pub fn table(heads: &[&str], rows: &[Vec<String>]) -> String {
    let lines: String = rows.iter().map(|cells| format!("| {} |\n", cells.join(" | "))).collect();
    format!("| {} |\n|{}\n{lines}", heads.join(" | "), "---|".repeat(heads.len()))
}

impl Line {
    fn of(&self, name: &str) -> Option<&Times> {
        self.times.iter().find(|(own, _)| *own == name).map(|(_, times)| times)
    }

    fn fastest_peer(&self) -> Option<&'static str> {
        let peers = self.times.iter().filter(|(name, _)| *name != ENVELOPE);
        peers.min_by(|one, other| one.1.median().total_cmp(&other.1.median())).map(|(name, _)| *name)
    }

    fn ratio_to(&self, peer: &str) -> Option<f64> {
        Some(self.of(ENVELOPE)?.median() / self.of(peer)?.median())
    }

    /// Each contender that Envelope is held against, and the most times its time that Envelope may take.
    fn targets(&self) -> Vec<(&'static str, f64)> {
        match self.workload {
            Workload::Insert => {
                vec![if self.engine == Engine::Sqlite { (DIESEL, 1.25) } else { (TUNED, 1.15) }, (SEA_ORM, 0.1)]
            }
            Workload::Update | Workload::Delete | Workload::Graph => {
                Vec::from_iter(self.fastest_peer().map(|peer| (peer, 1.15)))
            }
            Workload::Tracked => vec![(DIESEL, 1.25)],
            Workload::Untracked => vec![(DIESEL, 1.0)],
            Workload::Edits(_) => vec![(TUNED, 1.15)],
        }
    }

    fn cells(&self) -> Vec<String> {
        let times = ALL.map(|name| self.of(name).map(Times::to_string).unwrap_or_default());
        let verdict = |(peer, target): (&str, f64)| {
            Some(format!("{} × {peer} (≤ {target})", judged(self.ratio_to(peer)?, target)))
        };
        let verdicts: Vec<String> = self.targets().into_iter().filter_map(verdict).collect();
        [self.workload.name().to_owned()].into_iter().chain(times).chain([verdicts.join("; ")]).collect()
    }
}

pub fn comparison(lines: &[Line]) -> String {
    let heads = [&["Milliseconds"][..], &ALL, &["Envelope's ratio (target)"]].concat();
    table(&heads, &lines.iter().map(Line::cells).collect::<Vec<Vec<String>>>())
}

/// A bar for each line: Envelope's time as a multiple of the fastest other contender's.
pub fn chart(lines: &[Line]) -> String {
    const LEFT: f64 = 210.0;
    const UNIT: f64 = 220.0;
    let bars: Vec<(&Line, &str, f64)> = lines
        .iter()
        .filter_map(|line| Some((line, line.fastest_peer()?, line.ratio_to(line.fastest_peer()?)?)))
        .collect();
    let (width, height) =
        (LEFT + UNIT * bars.iter().map(|bar| bar.2).fold(1.0, f64::max) + 150.0, 50 + 20 * bars.len());
    let mut text = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width:.0}\" height=\"{height}\" font-family=\"sans-serif\" font-size=\"12\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n\
         <text x=\"10\" y=\"20\" font-weight=\"bold\">Envelope's time, as a multiple of the fastest other contender's. Green is within the dashed 1.</text>\n"
    );
    for (row, (line, peer, ratio)) in bars.into_iter().enumerate() {
        let (top, length, color) = (36 + 20 * row, UNIT * ratio, if ratio <= 1.0 { "#2a7f62" } else { "#c0792b" });
        let (label, base) = (format!("{}: {}", line.engine.name(), line.workload.name()), top + 11);
        text += &format!(
            "<text x=\"10\" y=\"{base}\">{label}</text><rect x=\"{LEFT}\" y=\"{top}\" width=\"{length:.0}\" height=\"14\" fill=\"{color}\"/>"
        );
        text += &format!("<text x=\"{:.0}\" y=\"{base}\">{ratio:.2} × {peer}</text>\n", LEFT + length.max(UNIT) + 6.0);
    }
    text + &format!(
        "<path d=\"M{} 30V{}\" stroke=\"black\" stroke-dasharray=\"3\"/>\n</svg>\n",
        LEFT + UNIT,
        height - 10
    )
}

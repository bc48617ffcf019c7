//! What a case has measured, and the table that shows it.

use std::time::Duration;

pub const MIB: u64 = 1 << 20;

struct Figure {
    name: String,
    value: f64,
    decimals: usize,
    limit: Option<f64>,
}

#[derive(Default)]
pub struct Figures(Vec<Figure>);

impl Figures {
    pub fn add(&mut self, name: &str, value: f64, decimals: usize) -> &mut Self {
        eprintln!("  {name}: {value:.decimals$}");
        self.0.push(Figure { name: name.into(), value, decimals, limit: None });
        self
    }

    pub fn count(&mut self, name: &str, count: u64) -> &mut Self {
        self.add(name, count as f64, 0)
    }

    pub fn bytes(&mut self, name: &str, bytes: u64) -> &mut Self {
        self.add(&format!("{name}, MiB"), bytes as f64 / MIB as f64, 0)
    }

    pub fn seconds(&mut self, name: &str, time: Duration) -> &mut Self {
        self.add(&format!("{name}, s"), time.as_secs_f64(), 2)
    }

    pub fn millis(&mut self, name: &str, time: Duration) -> &mut Self {
        self.add(&format!("{name}, ms"), time.as_secs_f64() * 1e3, 1)
    }

    /// For the last figure, in its unit.
    pub fn at_most(&mut self, limit: u32) {
        if let Some(last) = self.0.last_mut() {
            last.limit = Some(limit.into());
        }
    }

    pub fn missed(&self) -> impl Iterator<Item = &str> {
        let over = |figure: &&Figure| figure.limit.is_some_and(|limit| figure.value > limit);
        self.0.iter().filter(over).map(|figure| &*figure.name)
    }
}

/// In Markdown, with a column for each size.
pub fn table(title: &str, runs: &[(u64, Figures)]) -> String {
    let sizes: String = runs.iter().map(|(size, _)| format!(" {size} |")).collect();
    let mut table = format!("| {title} |{sizes} Limit |\n|---|{}\n", "--:|".repeat(runs.len() + 1));
    for (row, figure) in runs.first().into_iter().flat_map(|(_, figures)| &figures.0).enumerate() {
        let cell = |(_, figures): &(u64, Figures)| format!(" {:.*} |", figure.decimals, figures.0[row].value);
        let limit = figure.limit.map_or(String::new(), |limit| format!(" {limit}"));
        table += &format!("| {} |{}{limit} |\n", figure.name, runs.iter().map(cell).collect::<String>());
    }
    table
}

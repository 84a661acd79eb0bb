//! One scrape's samples, and their text form. A sheet starts empty, so a removed peer's series end with it.

use std::collections::BTreeMap;

use metrics::{Key, Label, Level, Metadata, Recorder};
use metrics_exporter_prometheus::formatting::{write_help_line, write_metric_line, write_type_line};
use metrics_exporter_prometheus::{LabelSet, PrometheusBuilder, PrometheusRecorder};

use super::catalogue::{Metric, Type};
use crate::relay::stats::Histogram;

const METADATA: Metadata = Metadata::new(module_path!(), Level::INFO, None);

pub struct Sheet {
    recorder: PrometheusRecorder,
    /// By name, the text of what the recorder cannot hold: it takes histograms only sample by sample, and counters
    /// only as whole numbers.
    formatted: BTreeMap<&'static str, String>,
}

impl Sheet {
    pub fn new() -> Sheet {
        Sheet { recorder: PrometheusBuilder::new().build_recorder(), formatted: BTreeMap::new() }
    }

    /// Adds to a counter, so that the workers' counts sum up.
    pub fn count<const N: usize>(&self, metric: &Metric<N>, labels: [&str; N], count: u64) {
        debug_assert_eq!(metric.kind, Type::Counter);
        self.recorder.describe_counter(metric.name.into(), None, metric.help.into());
        self.recorder.register_counter(&key(metric, labels), &METADATA).increment(count);
    }

    /// Leaves out a series that has never counted anything.
    pub fn count_if_any<const N: usize>(&self, metric: &Metric<N>, labels: [&str; N], count: u64) {
        if count > 0 {
            self.count(metric, labels, count);
        }
    }

    pub fn gauge<const N: usize>(&self, metric: &Metric<N>, labels: [&str; N], value: impl Into<f64>) {
        debug_assert_eq!(metric.kind, Type::Gauge);
        self.recorder.describe_gauge(metric.name.into(), None, metric.help.into());
        self.recorder.register_gauge(&key(metric, labels), &METADATA).set(value.into());
    }

    pub fn count_seconds(&mut self, metric: &Metric<0>, seconds: f64) {
        let (text, labels) = self.family(metric, [], "counter");
        write_metric_line::<u8, _>(text, metric.name, None, &labels, None, seconds, None);
    }

    /// At most once for each set of labels.
    pub fn histogram<const N: usize>(&mut self, metric: &Metric<N>, labels: [&str; N], histogram: &Histogram) {
        let (text, labels) = self.family(metric, labels, "histogram");
        let bounds = Histogram::BOUNDS.iter().map(|bound| bound.as_secs_f64().to_string()).chain(["+Inf".into()]);
        let mut count = 0;
        for (bound, in_bucket) in bounds.zip(histogram.counts) {
            count += in_bucket;
            write_metric_line(text, metric.name, Some("bucket"), &labels, Some(("le", bound)), count, None);
        }
        let sum = histogram.sum_nanos as f64 / 1e9;
        write_metric_line::<u8, _>(text, metric.name, Some("sum"), &labels, None, sum, None);
        write_metric_line::<u8, _>(text, metric.name, Some("count"), &labels, None, count, None);
    }

    fn family<const N: usize>(&mut self, metric: &Metric<N>, labels: [&str; N], kind: &str) -> (&mut String, LabelSet) {
        let text = self.formatted.entry(metric.name).or_insert_with(|| {
            let mut text = String::new();
            write_help_line(&mut text, metric.name, None, None, metric.help);
            write_type_line(&mut text, metric.name, None, None, kind);
            text
        });
        (text, LabelSet::from_key_and_global(&key(metric, labels), &Default::default()))
    }

    /// Sorted, for whoever reads or compares scrapes by eye.
    pub fn render(self) -> String {
        let recorded = self.recorder.handle().render();
        let sorted = recorded.split_terminator("\n\n").map(|family| {
            let mut lines: Vec<&str> = family.lines().collect();
            // HELP and TYPE stay in front, because `#` sorts before any name.
            lines.sort_unstable();
            lines.join("\n") + "\n"
        });
        let mut families: Vec<String> = sorted.chain(self.formatted.into_values()).collect();
        families.sort_unstable();
        families.concat()
    }
}

fn key<const N: usize>(metric: &Metric<N>, values: [&str; N]) -> Key {
    let labels = metric.labels.iter().zip(values).map(|(&name, value)| Label::new(name, value.to_owned()));
    Key::from_parts(metric.name, labels.collect::<Vec<_>>())
}

#[cfg(test)]
mod tests {
    use super::super::catalogue::{ANSWERS_LATE, WAIT};
    use super::*;

    #[test]
    fn counts_add_up_and_labels_stay_text() {
        let sheet = Sheet::new();
        sheet.count(&ANSWERS_LATE, ["a\"} 1\nb"], 2);
        sheet.count(&ANSWERS_LATE, ["a\"} 1\nb"], 3);
        sheet.count_if_any(&ANSWERS_LATE, ["idle"], 0);
        let text = sheet.render();
        assert_eq!(text.lines().skip(2).collect::<Vec<_>>(), [r#"diagate_answers_late_total{peer="a\"} 1\nb"} 5"#]);
    }

    #[test]
    fn buckets_are_cumulative_and_in_seconds() {
        let mut histogram = Histogram::default();
        for nanos in [1_000_000, 2_000_000, 60_000_000_000] {
            histogram.record(nanos);
        }
        let mut sheet = Sheet::new();
        sheet.histogram(&WAIT, [], &histogram);
        let text = sheet.render();
        for line in [
            r#"bucket{le="0.0005"} 0"#,
            r#"bucket{le="0.001"} 1"#,
            r#"bucket{le="5"} 2"#,
            r#"bucket{le="+Inf"} 3"#,
            "sum 60.003",
            "count 3",
        ] {
            assert!(text.contains(&format!("diagate_request_wait_seconds_{line}\n")), "no {line} in {text}");
        }
    }
}

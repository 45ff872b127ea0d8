//! One scrape's figures, in Prometheus's text format. They are read from the server's own state
//! when asked for, so nothing is registered or kept here.

use prometheus::{
    TextEncoder,
    proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType},
};

#[derive(Default)]
pub struct Metrics(Vec<MetricFamily>);

impl Metrics {
    /// Adds a sample of `ashlar_NAME`. It is a counter if that ends in `_total`, and else a gauge.
    pub fn add(&mut self, name: &str, help: &str, labels: &[(&str, &str)], value: f64) {
        let (name, counts) = (format!("ashlar_{name}"), name.ends_with("_total"));
        let label = |&(name, value): &(&str, &str)| {
            let mut label = LabelPair::default();
            label.set_name(name.to_owned());
            label.set_value(value.to_owned());
            label
        };
        let mut sample = Metric::from_label(labels.iter().map(label).collect());
        if counts {
            let mut counter = Counter::default();
            counter.set_value(value);
            sample.set_counter(counter);
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            sample.set_gauge(gauge);
        }
        let place = self
            .0
            .iter()
            .position(|family| family.name() == name)
            .unwrap_or_else(|| {
                let mut family = MetricFamily::default();
                family.set_name(name);
                family.set_help(help.to_owned());
                family.set_field_type(if counts {
                    MetricType::COUNTER
                } else {
                    MetricType::GAUGE
                });
                self.0.push(family);
                self.0.len() - 1
            });
        self.0[place].mut_metric().push(sample);
    }

    pub(crate) fn encode(&self) -> String {
        TextEncoder::new()
            .encode_to_string(&self.0)
            .expect("every family has a name and a sample")
    }
}

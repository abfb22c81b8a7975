//! The Protocol Buffers messages of Sparkplug B, as far as they are read or written here.

use serde_json::{Value, json};

#[derive(Clone, PartialEq, prost::Message)]
pub(in crate::feed) struct Payload {
    #[prost(uint64, optional, tag = "1")]
    pub timestamp: Option<u64>,
    #[prost(message, repeated, tag = "2")]
    pub metrics: Vec<Metric>,
    #[prost(uint64, optional, tag = "3")]
    pub seq: Option<u64>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(in crate::feed) struct Metric {
    #[prost(string, optional, tag = "1")]
    pub name: Option<String>,
    #[prost(uint64, optional, tag = "2")]
    pub alias: Option<u64>,
    #[prost(uint64, optional, tag = "3")]
    pub timestamp: Option<u64>,
    #[prost(uint32, optional, tag = "4")]
    pub datatype: Option<u32>,
    #[prost(bool, tag = "5")]
    pub is_historical: bool,
    #[prost(bool, tag = "7")]
    pub is_null: bool,
    #[prost(message, optional, tag = "9")]
    pub properties: Option<Properties>,
    #[prost(oneof = "MetricValue", tags = "10, 11, 12, 13, 14, 15, 18")]
    pub value: Option<MetricValue>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub(in crate::feed) enum MetricValue {
    #[prost(uint32, tag = "10")]
    Int(u32),
    #[prost(uint64, tag = "11")]
    Long(u64),
    #[prost(float, tag = "12")]
    Float(f32),
    #[prost(double, tag = "13")]
    Double(f64),
    #[prost(bool, tag = "14")]
    Boolean(bool),
    #[prost(string, tag = "15")]
    Text(String),
    #[prost(message, tag = "18")]
    Template(Template),
}

#[derive(Clone, PartialEq, prost::Message)]
pub(in crate::feed) struct Template {
    #[prost(message, repeated, tag = "2")]
    pub metrics: Vec<Metric>,
    #[prost(bool, tag = "5")]
    pub is_definition: bool,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(in crate::feed) struct Properties {
    #[prost(string, repeated, tag = "1")]
    pub keys: Vec<String>,
    #[prost(message, repeated, tag = "2")]
    pub values: Vec<Property>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(in crate::feed) struct Property {
    #[prost(uint32, optional, tag = "3")]
    pub int: Option<u32>,
}

pub(super) const BOOLEAN_DATATYPE: u32 = 11;

impl Metric {
    /// Returns the metric's value as JSON. Signed integers travel in unsigned fields, sign-extended or not, so
    /// `datatype` decides how to read them.
    pub fn value_as_json(&self, datatype: Option<u32>) -> Value {
        let whole = |bits: u64| match datatype {
            Some(1) => json!(bits as i8),
            Some(2) => json!(bits as i16),
            Some(3) => json!(bits as i32),
            Some(4) => json!(bits as i64),
            _ => json!(bits),
        };
        match self.value.as_ref().filter(|_| !self.is_null) {
            Some(MetricValue::Int(bits)) => whole(u64::from(*bits)),
            Some(MetricValue::Long(bits)) => whole(*bits),
            // Widen the f32 by way of its decimal text, so that 0.1 stays 0.1.
            Some(MetricValue::Float(number)) => json!(number.to_string().parse::<f64>().ok()),
            Some(MetricValue::Double(number)) => json!(number),
            Some(MetricValue::Boolean(flag)) => json!(flag),
            Some(MetricValue::Text(text)) => json!(text),
            Some(MetricValue::Template(_)) | None => Value::Null,
        }
    }

    pub fn quality(&self) -> Option<u32> {
        let Properties { keys, values } = self.properties.as_ref()?;
        keys.iter().zip(values).find(|(key, _)| key.eq_ignore_ascii_case("quality"))?.1.int
    }
}

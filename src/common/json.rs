//! Parses a JSON object so that one bad field does not fail the rest.

use std::collections::BTreeMap;

use serde_json::{Map, Value, value::RawValue};

pub(crate) struct Object {
    /// The fields that could be read.
    pub(crate) fields: Map<String, Value>,
    /// A field was left out because it is nested too deeply.
    pub(crate) is_too_deep: bool,
}

/// Reads each field separately, and leaves out any that a `Value` cannot hold, such as `1e999`.
///
/// The error gives a position and quotes nothing, so it is safe to log.
pub(crate) fn read_object(text: &str) -> Result<Object, String> {
    let raw_fields: BTreeMap<String, &RawValue> = match serde_json::from_str(text) {
        Ok(fields) => fields,
        // Hide serde_json's message: it quotes the input, which may be a token.
        Err(cause) if cause.is_data() => return Err("it is not a JSON object".into()),
        Err(cause) => return Err(cause.to_string()),
    };
    let mut object = Object { fields: Map::new(), is_too_deep: false };
    for (name, raw) in raw_fields {
        match serde_json::from_str(raw.get()) {
            Ok(value) => {
                object.fields.insert(name, value);
            }
            Err(cause) => object.is_too_deep |= cause.to_string().contains("recursion limit"),
        }
    }
    Ok(object)
}

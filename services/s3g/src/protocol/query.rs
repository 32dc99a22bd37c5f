//! A request's query parameters.

use std::collections::BTreeMap;

use super::error::{Code, Result};

#[derive(Default)]
pub struct Query(BTreeMap<String, String>);

impl Query {
    /// Parses a query string. A repeated name is refused, because a version 2 signature would not cover the repeat.
    pub fn parse(text: &str) -> Result<Self> {
        let mut parameters = BTreeMap::new();
        for (name, value) in form_urlencoded::parse(text.as_bytes()) {
            if parameters.insert(name.to_string(), value.into_owned()).is_some() {
                return Err(Code::InvalidArgument.because(format!("the parameter {name} is given twice")));
            }
        }
        Ok(Self(parameters))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    pub fn take_all(&mut self, wanted: impl Fn(&str) -> bool) -> impl Iterator<Item = (String, String)> {
        self.0.extract_if(.., move |name, _| wanted(name))
    }
}

//! The ways in which a function can be named.

use std::fmt;

/// A function's name, taken apart. What fits no known form is left whole, for Lambda to judge.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Function {
    /// The name or ARN without its qualifier. Reserved concurrency is set on this.
    pub unqualified: String,
    /// A version or an alias.
    pub qualifier: Option<String>,
    /// The region, if the name is a full ARN.
    pub region: Option<String>,
}

impl Function {
    pub fn parse(text: &str) -> Self {
        let parts: Vec<&str> = text.split(':').collect();
        let (region, rest) = match parts.as_slice() {
            ["arn", _, "lambda", region, _, "function", _, rest @ ..] => (Some(*region), rest),
            [_, "function", _, rest @ ..] | [_, rest @ ..] => (None, rest),
            [] => (None, &[][..]),
        };
        let (unqualified, qualifier) = match (rest, text.rsplit_once(':')) {
            ([_], Some((unqualified, qualifier))) => (unqualified, Some(qualifier)),
            _ => (text, None),
        };
        Self {
            unqualified: unqualified.to_owned(),
            qualifier: qualifier.map(str::to_owned),
            region: region.filter(|name| !name.is_empty()).map(str::to_owned),
        }
    }
}

impl fmt::Display for Function {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.unqualified)?;
        match &self.qualifier {
            Some(qualifier) => write!(f, ":{qualifier}"),
            None => Ok(()),
        }
    }
}

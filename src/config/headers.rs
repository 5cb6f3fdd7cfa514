use reqwest::header::{HeaderMap, HeaderName, HeaderValue};

use super::{Field, Result};

impl Field<'_> {
    /// A table of HTTP headers. Their values are marked as secret.
    pub fn headers(&self) -> Result<HeaderMap> {
        let mut headers = HeaderMap::new();
        for (name, value, field) in self.texts()? {
            let name = HeaderName::try_from(name)
                .map_err(|_| field.error("is not a header's name; use letters, digits and `-`"))?;
            let mut value = HeaderValue::try_from(value.trim()).map_err(|_| {
                field.error("cannot be sent in a header; remove line breaks and control characters")
            })?;
            value.set_sensitive(true);
            headers
                .try_insert(name, value)
                .map_err(|_| field.error("is one header too many; remove some"))?;
        }
        Ok(headers)
    }
}

//! The name of a worker pool or service.

use std::fmt;
use std::str::FromStr;

/// The full name of a worker pool, `projects/P/locations/L/workerPools/W`, or of a service,
/// `projects/P/locations/L/services/S`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Resource {
    pub(crate) region: Region,
    pub(crate) kind: Kind,
    pub(crate) id: String,
}

/// One region of one project: the scope of Cloud Run's quotas.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Region {
    pub project: String,
    pub location: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Kind {
    WorkerPool,
    Service,
}

impl Resource {
    /// What messages call it, such as `worker pool emails`.
    pub(crate) fn label(&self) -> String {
        match self.kind {
            Kind::WorkerPool => format!("worker pool {}", self.id),
            Kind::Service => format!("service {}", self.id),
        }
    }

    /// The gcloud command that does `verb` to it.
    pub(crate) fn gcloud(&self, verb: &str) -> String {
        let group = match self.kind {
            Kind::WorkerPool => "worker-pools",
            Kind::Service => "services",
        };
        let Region { project, location } = &self.region;
        format!(
            "gcloud run {group} {verb} {} --project={project} --region={location}",
            self.id
        )
    }
}

impl FromStr for Resource {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        const SHAPE: &str = "write the full name, `projects/PROJECT/locations/REGION/workerPools/NAME` \
                             or `projects/PROJECT/locations/REGION/services/NAME`";
        let parts: Vec<_> = name.splitn(7, '/').collect();
        let ["projects", project, "locations", location, collection, id] = parts[..] else {
            return Err(format!("not a Cloud Run resource; {SHAPE}"));
        };
        let kind = match collection {
            "workerPools" => Kind::WorkerPool,
            "services" => Kind::Service,
            _ => return Err(format!("neither a worker pool nor a service; {SHAPE}")),
        };
        // Old projects carry their domain, as in `example.com:shop`.
        let region = Region {
            project: segment("project", project, "-.:")?,
            location: segment("region", location, "-")?,
        };
        let id = segment("name", id, "-")?;
        Ok(Self { region, kind, id })
    }
}

/// Each part ends up in a URL path and in commands that a person will paste into a shell.
fn segment(what: &str, text: &str, marks: &str) -> Result<String, String> {
    const LONGEST: usize = 63;
    let plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    if text.len() <= LONGEST
        && text.starts_with(plain)
        && text.ends_with(plain)
        && text.chars().all(|c| plain(c) || marks.contains(c))
    {
        return Ok(text.to_owned());
    }
    Err(format!(
        "the {what} is not valid; use 1 to {LONGEST} lower-case letters, digits and `{marks}`, \
         with a letter or digit at each end"
    ))
}

impl fmt::Display for Resource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let collection = match self.kind {
            Kind::WorkerPool => "workerPools",
            Kind::Service => "services",
        };
        let Region { project, location } = &self.region;
        let id = &self.id;
        write!(
            f,
            "projects/{project}/locations/{location}/{collection}/{id}"
        )
    }
}

//! The store of arrays that the processes of a cluster share.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::prefix::PrefixStore;
use object_store::{Certificate, ClientConfigKey, ClientOptions, RetryConfig};
use reqwest::Url;

use super::Objects;
use super::bucket::Bucket;
use assimilo_model::{Error, Fault, Result, fail};

/// S3 may take minutes to join the parts of an upload. Any other request gets `AWS_TIMEOUT`.
const COMPLETION_TIMEOUT: &str = "10 min";

#[derive(Clone, Debug, PartialEq)]
pub enum Location {
    Directory(PathBuf),
    Bucket { name: String, prefix: object_store::path::Path },
}

impl FromStr for Location {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bare = |url: &Url| {
            url.username().is_empty()
                && url.password().or(url.query()).or(url.fragment()).is_none()
                && url.port().is_none()
        };
        let location = Url::parse(text).ok().filter(bare).and_then(|url| match url.scheme() {
            "file" => url.to_file_path().ok().map(Self::Directory),
            "s3" => {
                let prefix = object_store::path::Path::from_url_path(url.path()).ok()?;
                Some(Self::Bucket { name: url.host_str()?.to_owned(), prefix })
            }
            _ => None,
        });
        location.ok_or_else(|| {
            "write file:///DIRECTORY or s3://BUCKET/PREFIX; a bucket's address and keys go in \
             AWS_ENDPOINT, AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
                .into()
        })
    }
}

impl Location {
    /// `authority` is a PEM file of certificates to trust, in place of the system's.
    pub(crate) fn open(&self, authority: Option<&Path>, scratch: &Path) -> Result<Arc<Objects>> {
        let (name, prefix) = match self {
            Self::Directory(directory) => return Objects::in_directory(directory, scratch),
            Self::Bucket { name, prefix } => (name, prefix),
        };
        let mut builder = AmazonS3Builder::new().with_client_options(trusting(authority)?);
        for (key, value) in std::env::vars_os() {
            let key = key.to_str().filter(|key| key.starts_with("AWS_"));
            let key = key.and_then(|key| key.to_ascii_lowercase().parse().ok());
            // Compose passes a variable that is not set as an empty one.
            if let (Some(key), Some(value)) = (key, value.to_str().filter(|v| !v.is_empty())) {
                builder = builder.with_config(key, value);
            }
        }
        check_access(&builder)?;
        let once = RetryConfig { max_retries: 0, ..RetryConfig::default() };
        let builder = builder.with_bucket_name(name).with_retry(once);
        let quick = builder.clone().build().map_err(unusable)?;
        let slow = builder
            .with_config(AmazonS3ConfigKey::Client(ClientConfigKey::Timeout), COMPLETION_TIMEOUT)
            .with_credentials(quick.credentials().clone());
        let [quick, slow] = [quick, slow.build().map_err(unusable)?]
            .map(|client| Arc::new(PrefixStore::new(client, prefix.clone())));
        let bucket = Bucket { objects: quick.clone(), parts: quick, completions: slow };
        Objects::in_bucket(bucket, scratch)
    }
}

fn trusting(authority: Option<&Path>) -> Result<ClientOptions> {
    let Some(path) = authority else { return Ok(ClientOptions::new()) };
    let within = |error: Error| error.within(path.display());
    let pem = std::fs::read(path).map_err(unusable).map_err(within)?;
    let certificates = Certificate::from_pem_bundle(&pem).map_err(unusable).map_err(within)?;
    if certificates.is_empty() {
        return Err(within(unusable("there is no PEM certificate in it")));
    }
    let alone = ClientOptions::new().with_no_system_certificates(true);
    Ok(certificates.into_iter().fold(alone, ClientOptions::with_root_certificate))
}

fn check_access(builder: &AmazonS3Builder) -> Result<()> {
    use AmazonS3ConfigKey::*;
    let has = |keys: &[_]| keys.iter().all(|key| builder.get_config_value(key).is_some());
    // With none of these the client would try a cloud machine's metadata address, unasked.
    if !(has(&[AccessKeyId])
        || has(&[WebIdentityTokenFile, RoleArn])
        || has(&[ContainerCredentialsRelativeUri])
        || has(&[ContainerCredentialsFullUri, ContainerAuthorizationTokenFile])
        || has(&[MetadataEndpoint]))
    {
        fail!(
            InvalidOption,
            "the bucket needs credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or \
             AWS_METADATA_ENDPOINT to use the machine's role"
        );
    }
    let endpoint = builder.get_config_value(&S3Endpoint).or(builder.get_config_value(&Endpoint));
    let in_clear = builder.get_config_value(&Client(ClientConfigKey::AllowHttp));
    if endpoint.is_some_and(|url| url.starts_with("http:")) && in_clear.as_deref() == Some("false")
    {
        fail!(InvalidOption, "AWS_ENDPOINT has no TLS; use https, or set AWS_ALLOW_HTTP=true");
    }
    Ok(())
}

fn unusable(error: impl std::fmt::Display) -> Error {
    Error::new(Fault::InvalidOption, format!("the bucket cannot be set up: {error}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_location_is_a_directory_or_a_bucket_and_nothing_more() {
        assert_eq!("file:///mnt/a%20b".parse(), Ok(Location::Directory("/mnt/a b".into())));
        let bucket = Location::Bucket { name: "studies".into(), prefix: "north/sea".into() };
        assert_eq!("s3://studies/north/sea/".parse(), Ok(bucket));
        let wrong = ["/mnt", "file://mnt/a", "s3://", "s3://host:9000/b", "s3://k:s@b", "gs://b"];
        assert!(wrong.iter().all(|text| text.parse::<Location>().is_err()));
    }

    #[test]
    fn credentials_and_plain_http_must_be_asked_for() {
        let detail = |builder| check_access(&builder).unwrap_err().detail;
        assert!(detail(AmazonS3Builder::new()).contains("needs credentials"));
        let plain =
            AmazonS3Builder::new().with_access_key_id("k").with_endpoint("http://localhost");
        assert!(detail(plain.clone()).contains("AWS_ALLOW_HTTP"));
        assert_eq!(check_access(&plain.with_allow_http(true)), Ok(()));
    }
}

//! The client for S3, set up from the environment. A server's answers take bounded memory.

use http_body_util::{BodyExt, Limited};
use object_store::aws::{AmazonS3, AmazonS3Builder, Checksum};
use object_store::client::{HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest};
use object_store::client::{HttpResponse, HttpResponseBody, HttpService, ReqwestConnector};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{ClientOptions, ListResult, RetryConfig};
use url::Url;

use crate::ArchiveError;

/// For a page of a listing, or an error.
const LONGEST_ANSWER_BYTES: usize = 4 << 20;
/// The widest folder gains an entry with each million blocks.
const MOST_PAGES: usize = 64;

pub(crate) fn builder(bucket: &str) -> Result<AmazonS3Builder, ArchiveError> {
    for (name, value) in std::env::vars_os() {
        check_variable(&name.to_string_lossy(), &value.to_string_lossy())?;
    }
    // It fails if the application has chosen one, which then serves as well.
    #[expect(deprecated, reason = "the links use ring too")]
    drop(rustls::crypto::ring::default_provider().install_default());
    let retry_timeout = std::time::Duration::from_secs(10);
    Ok(AmazonS3Builder::from_env()
        .with_bucket_name(bucket)
        .with_retry(RetryConfig { max_retries: 3, retry_timeout, ..RetryConfig::default() })
        .with_checksum_algorithm(Checksum::SHA256)
        .with_http_connector(Bounded(ReqwestConnector::default())))
}

/// The client panics at its first request on what cannot go into a header or a URL.
fn check_variable(name: &str, value: &str) -> Result<(), ArchiveError> {
    let is_plain = |url: Url| url.scheme().starts_with("http") && !url.authority().contains('@');
    let is_region = |it: char| it.is_ascii_alphanumeric() || "-_.".contains(it);
    let fault = match name.strip_prefix("AWS_") {
        Some("ACCESS_KEY_ID" | "SECRET_ACCESS_KEY" | "SESSION_TOKEN" | "TOKEN")
            if !value.chars().all(|it| it.is_ascii_graphic()) =>
        {
            "has white space, or a character beyond ASCII"
        }
        Some("REGION" | "DEFAULT_REGION") if !value.chars().all(is_region) => "is no region's name",
        Some("ENDPOINT" | "ENDPOINT_URL" | "ENDPOINT_URL_S3")
            if value.parse::<http::Uri>().is_err() || !Url::parse(value).is_ok_and(is_plain) =>
        {
            "must be a URL such as http://127.0.0.1:8333, with no credentials"
        }
        _ => return Ok(()),
    };
    Err(ArchiveError::Store(format!("{name} {fault}")))
}

pub(crate) async fn list(s3: &AmazonS3, folder: &Path) -> object_store::Result<Vec<ListResult>> {
    let (prefix, mut pages, mut page_token) = (format!("{folder}/"), Vec::new(), None);
    while pages.len() < MOST_PAGES {
        let options =
            PaginatedListOptions { delimiter: Some("/".into()), page_token, ..Default::default() };
        let page = s3.list_paginated(Some(&prefix), options).await?;
        pages.push(page.result);
        page_token = page.page_token;
        if page_token.is_none() {
            return Ok(pages);
        }
    }
    Err(object_store::Error::Generic {
        store: "S3",
        source: format!("the listing of {prefix} does not end").into(),
    })
}

#[derive(Debug)]
struct Bounded<T>(T);

impl HttpConnector for Bounded<ReqwestConnector> {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(Bounded(self.0.connect(options)?)))
    }
}

#[async_trait::async_trait]
impl HttpService for Bounded<HttpClient> {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let is_range = request.headers().contains_key(http::header::RANGE);
        let response = self.0.execute(request).await?;
        // Of a range, the store reads only what it asked for.
        if is_range && response.status() == http::StatusCode::PARTIAL_CONTENT {
            return Ok(response);
        }
        let failed = |error| HttpError::new(HttpErrorKind::Decode, std::io::Error::other(error));
        Ok(response.map(|body| {
            HttpResponseBody::new(Limited::new(body, LONGEST_ANSWER_BYTES).map_err(failed))
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mistyped_variables_are_named_and_not_repeated() {
        check_variable("AWS_ENDPOINT_URL", "http://127.0.0.1:8333").unwrap();
        for (name, value) in [
            ("AWS_ACCESS_KEY_ID", "hush\n"),
            ("AWS_REGION", "hush 1"),
            ("AWS_ENDPOINT_URL", "hush:8333"),
            ("AWS_ENDPOINT", "http://id:hush@host"),
            ("AWS_ENDPOINT_URL_S3", "http://hush/ "),
        ] {
            let text = check_variable(name, value).unwrap_err().to_string();
            assert!(text.contains(name) && !text.contains("hush"), "{text}");
        }
    }
}

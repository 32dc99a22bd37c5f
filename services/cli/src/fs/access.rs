//! Finds the gateway and the caller's keys: in a local cluster's folder, or in the variables and files of AWS's tools.
//! No other source is asked, and no endpoint is assumed.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::Context;
use ozone_s3_client::{Credentials, S3Client};

use crate::exit::ExitError;
use crate::s3_access::{OWN_REGION, RETRIES, endpoint, local_admin};

#[derive(clap::Args)]
pub struct AccessArgs {
    /// The gateway, as https://HOST. The default is AWS_ENDPOINT_URL_S3, AWS_ENDPOINT_URL, or the profile's.
    #[arg(long, global = true, value_name = "URL")]
    endpoint_url: Option<String>,
    /// The AWS profile whose keys sign the requests. The default is AWS_ACCESS_KEY_ID, or else AWS_PROFILE.
    #[arg(long, global = true, value_name = "NAME")]
    profile: Option<String>,
}

pub struct Access {
    url: Option<String>,
    pub credentials: Credentials,
    ca_file: Option<PathBuf>,
}

type Section = BTreeMap<String, String>;

/// Reads one section of an AWS configuration file. A setting that is indented below `s3 =` is named `s3.NAME`.
fn section(text: &str, wanted: &str) -> Section {
    let mut settings = Section::new();
    let mut is_wanted = false;
    let mut group = None;
    for line in text.trim_start_matches('\u{feff}').lines() {
        let content = line.trim();
        if let Some((header, _)) = content.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
            is_wanted = header.split_whitespace().eq(wanted.split_whitespace());
            group = None;
        } else if let Some((name, value)) = content.split_once('=')
            && is_wanted
            && !content.starts_with(['#', ';'])
        {
            let name = name.trim().to_ascii_lowercase();
            let value = value.trim().to_owned();
            match &group {
                Some(outer) if line.starts_with([' ', '\t']) => drop(settings.insert(format!("{outer}.{name}"), value)),
                _ if value.is_empty() => group = Some(name),
                _ => {
                    group = None;
                    settings.insert(name, value);
                }
            }
        }
    }
    settings
}

fn credentials(setting: impl Fn(&str) -> Option<String>) -> Option<Credentials> {
    Some(Credentials {
        access_key: setting("AWS_ACCESS_KEY_ID")?,
        secret_key: setting("AWS_SECRET_ACCESS_KEY")?,
        session_token: setting("AWS_SESSION_TOKEN"),
    })
}

/// Reads the file that a variable names, or else `~/.aws/NAME`. A missing file is an empty one.
fn read_aws_file(named: Option<String>, name: &str) -> anyhow::Result<String> {
    let default = || Some(std::env::home_dir()?.join(".aws").join(name));
    let Some(path) = named.map(PathBuf::from).or_else(default) else { return Ok(String::new()) };
    match std::fs::read_to_string(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(String::new()),
        text => text.with_context(|| format!("cannot read {}", path.display())),
    }
}

impl AccessArgs {
    /// The local cluster in `dir` is used only if no flag names another endpoint or other keys.
    pub fn find(&self, dir: Option<&Path>) -> anyhow::Result<Access> {
        if let Some(dir) = dir.filter(|_| self.endpoint_url.is_none() && self.profile.is_none()) {
            let (url, credentials) = local_admin(dir)?;
            return Ok(Access { url: Some(url), credentials, ca_file: None });
        }
        let variable = |name: &str| Some(std::env::var(name).ok()?.trim().to_owned()).filter(|text| !text.is_empty());
        let config = read_aws_file(variable("AWS_CONFIG_FILE"), "config")?;
        let keys = read_aws_file(variable("AWS_SHARED_CREDENTIALS_FILE"), "credentials")?;
        self.resolve(variable, &config, &keys).map_err(|message| ExitError::Usage(message).into())
    }

    /// Chooses among the flags, the variables and the two files, in the order of the AWS CLI.
    fn resolve(&self, variable: impl Fn(&str) -> Option<String>, config: &str, keys: &str) -> Result<Access, String> {
        let name = self.profile.clone().or_else(|| variable("AWS_PROFILE")).unwrap_or_else(|| "default".to_owned());
        let mut profile = if name == "default" { section(config, "default") } else { Section::new() };
        profile.extend(section(config, &format!("profile {name}")));
        profile.extend(section(keys, &name));
        let setting = |name: &str| profile.get(name).cloned();

        let credentials = if self.profile.is_none() && variable("AWS_ACCESS_KEY_ID").is_some() {
            credentials(&variable).ok_or("AWS_ACCESS_KEY_ID is set, but AWS_SECRET_ACCESS_KEY is not")?
        } else if profile.contains_key("role_arn") {
            return Err(format!("the AWS profile {name} assumes a role, which `ozone fs` cannot; export its keys"));
        } else {
            credentials(|name| setting(&name.to_ascii_lowercase())).ok_or_else(|| {
                format!(
                    "the AWS profile {name} has no keys; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or name \
                     a local cluster with --cluster DIR"
                )
            })?
        };
        let url = (self.endpoint_url.clone())
            .or_else(|| variable("AWS_ENDPOINT_URL_S3"))
            .or_else(|| variable("AWS_ENDPOINT_URL"))
            .or_else(|| section(config, &format!("services {}", setting("services")?)).remove("s3.endpoint_url"))
            .or_else(|| setting("endpoint_url"));
        let ca_file = variable("AWS_CA_BUNDLE").or_else(|| setting("ca_bundle")).map(PathBuf::from);
        Ok(Access { url, credentials, ca_file })
    }
}

impl Access {
    pub fn client(self) -> anyhow::Result<S3Client> {
        let advice = "name the gateway with AWS_ENDPOINT_URL or --endpoint-url, or a local cluster with --cluster DIR";
        let url = self.url.ok_or_else(|| ExitError::Usage(advice.to_owned()))?;
        let endpoint = endpoint(&url, "the endpoint")?;
        Ok(S3Client::new(endpoint, self.credentials, OWN_REGION, self.ca_file.as_deref())?.with_retries(RETRIES))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CONFIG: &str = "[default]\r\nendpoint_url=default\r\n# endpoint_url = commented\r\n\
        [profile  work] ; a note\nservices = own\nendpoint_url = general\n\
        aws_access_key_id = stale\n\
        [services own]\nsts =\n  endpoint_url = sts\ns3 =\n  endpoint_url = own\n\
        [profile role]\nrole_arn = x\naws_access_key_id = role\naws_secret_access_key = s\n";
    const KEYS: &str = "[default]\nAWS_ACCESS_KEY_ID = home\naws_secret_access_key = s\n\
        [work]\naws_access_key_id = work\naws_secret_access_key = s\naws_session_token = t==\n";

    #[test]
    fn flags_come_before_variables_and_variables_before_the_files() {
        let own_keys = "AWS_ACCESS_KEY_ID=env AWS_SECRET_ACCESS_KEY=s AWS_PROFILE=work";
        for (flag, variables, expected) in [
            (None, "", Ok("home - default")),
            (None, "AWS_PROFILE=work", Ok("work t== own")),
            (None, "AWS_ENDPOINT_URL=all", Ok("home - all")),
            (None, "AWS_ENDPOINT_URL=all AWS_ENDPOINT_URL_S3=s3", Ok("home - s3")),
            (None, own_keys, Ok("env - own")),
            (Some("default"), own_keys, Ok("home - default")),
            (None, "AWS_ACCESS_KEY_ID=env", Err("AWS_SECRET_ACCESS_KEY is not")),
            (Some("typo"), "", Err("typo has no keys")),
            (Some("role"), "", Err("assumes a role")),
        ] {
            let variable =
                |name: &str| variables.split(' ').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
            let args = AccessArgs { endpoint_url: None, profile: flag.map(str::to_owned) };
            match args.resolve(|name| variable(name).map(str::to_owned), CONFIG, KEYS) {
                Ok(Access { url, credentials, .. }) => {
                    let token = credentials.session_token.as_deref().unwrap_or("-");
                    assert_eq!(Ok(&*format!("{} {token} {}", credentials.access_key, url.unwrap())), expected);
                }
                Err(message) => assert!(message.contains(expected.unwrap_err()), "{message}"),
            }
        }
    }
}

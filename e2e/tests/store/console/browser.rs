//! Headless Chromium, driven through WebDriver. It resolves no name, and so reaches only 127.0.0.1.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use ozone_e2e::eventually;
use serde_json::{Value, json};
use tokio::process::{Child, Command};

use super::client::send;

const ELEMENT: &str = "element-6066-11e4-a52e-4f735466cecf";
const FLAGS: [&str; 14] = [
    "--headless",
    // The tests may run as root, and Chromium's sandbox does not work as root.
    "--no-sandbox",
    // With a pipe, the browser exits when its driver does, even if the driver is killed.
    "--remote-debugging-pipe",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-breakpad",
    "--disable-component-update",
    "--disable-dev-shm-usage",
    "--disable-domain-reliability",
    "--disable-extensions",
    "--disable-gpu",
    "--disable-sync",
    "--no-pings",
];

pub struct Browser {
    _driver: Child,
    session: String,
    dir: PathBuf,
}

async fn call(method: &str, url: &str, body: Value) -> Result<Value, Value> {
    let body = if body.is_null() { String::new() } else { body.to_string() };
    let response = send(method, url, &[("content-type", "application/json")], &body).await;
    let value = serde_json::from_slice::<Value>(&response.body).unwrap()["value"].take();
    if response.status == 200 { Ok(value) } else { Err(value["message"].clone()) }
}

impl Browser {
    /// Starts a browser that writes only inside `scratch`.
    pub async fn start(scratch: &Path) -> Self {
        let dir = scratch.join("browser");
        let log = scratch.join("chromedriver.log");
        fs::create_dir_all(dir.join("downloads")).unwrap();
        let driver = Command::new("chromedriver")
            .arg("--port=0")
            .env_clear()
            .env("PATH", std::env::var_os("PATH").unwrap())
            .envs([("HOME", &dir), ("TMPDIR", &dir)])
            .stdin(Stdio::null())
            .stdout(File::create(&log).unwrap())
            .kill_on_drop(true)
            .spawn()
            .expect("chromedriver is not installed; `make test` installs it");
        let port = eventually("the driver listens", async || {
            let text = fs::read_to_string(&log).unwrap();
            let port = text.split_once("successfully on port ").and_then(|(_, rest)| rest.split_once('.'));
            port.map(|(port, _)| port.to_owned()).ok_or(text.clone())
        })
        .await;
        let prefs = json!({
            "download.default_directory": dir.join("downloads"),
            "credentials_enable_service": false,
            "profile.password_manager_leak_detection": false,
            "safebrowsing.enabled": false,
        });
        let wanted =
            json!({"goog:chromeOptions": {"args": FLAGS, "prefs": prefs}, "goog:loggingPrefs": {"browser": "ALL"}});
        let url = format!("http://127.0.0.1:{port}/session");
        let started = call("POST", &url, json!({"capabilities": {"alwaysMatch": wanted}})).await.unwrap();
        let browser =
            Self { _driver: driver, session: format!("{url}/{}", started["sessionId"].as_str().unwrap()), dir };
        browser.emulate(1280, "light").await;
        browser
    }

    async fn get(&self, path: &str) -> Result<Value, Value> {
        call("GET", &format!("{}/{path}", self.session), Value::Null).await
    }

    async fn post(&self, path: &str, body: Value) -> Result<Value, Value> {
        call("POST", &format!("{}/{path}", self.session), body).await
    }

    pub async fn emulate(&self, width: u32, color_scheme: &str) {
        for (command, params) in [
            (
                "setDeviceMetricsOverride",
                json!({"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false}),
            ),
            ("setEmulatedMedia", json!({"features": [{"name": "prefers-color-scheme", "value": color_scheme}]})),
        ] {
            self.post("goog/cdp/execute", json!({"cmd": format!("Emulation.{command}"), "params": params}))
                .await
                .unwrap();
        }
    }

    pub async fn open(&self, url: &str) {
        self.post("url", json!({"url": url})).await.unwrap();
    }

    /// Runs `script` in the open page, as the body of an async function.
    pub async fn run(&self, script: &str) -> Value {
        let script = format!("return (async () => {{ {script} }})()");
        self.post("execute/sync", json!({"script": script, "args": []})).await.unwrap()
    }

    async fn find(&self, using: &str, value: &str) -> Result<Vec<String>, Value> {
        let found = self.post("elements", json!({"using": using, "value": value})).await?;
        Ok(found
            .as_array()
            .unwrap()
            .iter()
            .map(|found| format!("element/{}", found[ELEMENT].as_str().unwrap()))
            .collect())
    }

    /// Reads the WebDriver property `what` of each element that matches. It starts over if the page refreshes
    /// meanwhile.
    pub async fn read(&self, selector: &str, what: &str) -> Vec<Value> {
        eventually(&format!("{selector} can be read"), async || {
            let mut values = Vec::new();
            for element in self.find("css selector", selector).await? {
                values.push(self.get(&format!("{element}/{what}")).await?);
            }
            Ok::<_, Value>(values)
        })
        .await
    }

    pub async fn texts(&self, selector: &str) -> Vec<Value> {
        self.read(selector, "text").await
    }

    /// Waits, without reloading, until the matching elements have exactly these texts.
    pub async fn expect(&self, selector: &str, wanted: &[&str]) {
        self.wait(false, selector, wanted).await;
    }

    pub async fn reload_until(&self, selector: &str, wanted: &[&str]) {
        self.wait(true, selector, wanted).await;
    }

    async fn wait(&self, reload: bool, selector: &str, wanted: &[&str]) {
        eventually(&format!("{selector} shows {wanted:?}"), async || {
            if reload {
                self.post("refresh", json!({})).await.unwrap();
            }
            let seen = self.texts(selector).await;
            if seen == wanted { Ok(()) } else { Err((seen, self.texts("body").await)) }
        })
        .await;
    }

    /// Clicks the link or button with this text.
    pub async fn click(&self, text: &str) {
        let path = format!("//*[self::a or self::button][normalize-space() = '{text}']");
        eventually(&format!("`{text}` is clicked"), async || {
            let element = self.find("xpath", &path).await?.into_iter().next().ok_or("it is not there")?;
            self.post(&format!("{element}/click"), json!({})).await
        })
        .await;
    }

    pub async fn fill(&self, field: &str, text: &str) {
        let element = &self.find("css selector", &format!("input[name={field}]")).await.unwrap()[0];
        self.post(&format!("{element}/clear"), json!({})).await.unwrap();
        self.post(&format!("{element}/value"), json!({"text": text})).await.unwrap();
    }

    /// The text of the file with this extension, once it has been downloaded.
    pub async fn downloaded(&self, extension: &str) -> String {
        eventually("the download is there", async || {
            let mut paths = fs::read_dir(self.dir.join("downloads")).unwrap().map(|entry| entry.unwrap().path());
            let path = paths.find(|path| path.extension().is_some_and(|found| found == extension));
            // The browser first creates an empty file under the final name.
            path.and_then(|path| fs::read_to_string(path).ok()).filter(|text| !text.is_empty()).ok_or("not yet")
        })
        .await
    }

    /// Ends the browser, and checks that no page broke its own content security policy.
    pub async fn quit(self) {
        let log = self.post("se/log", json!({"type": "browser"})).await.unwrap();
        assert!(log.as_array().unwrap().iter().all(|entry| entry["source"] != "security"), "{log}");
        call("DELETE", &self.session, Value::Null).await.unwrap();
    }
}

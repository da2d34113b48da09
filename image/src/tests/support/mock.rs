//! A registry on loopback that misbehaves to order.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinHandle, JoinSet};

use super::fixture::{Fixture, bytes};
use crate::Digest;

#[derive(Clone, Debug)]
pub struct Request {
    /// With its query.
    pub path: String,
    pub headers: BTreeMap<String, String>,
    pub body: String,
}

impl Request {
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", String::as_str)
    }

    pub fn is_for(&self, blob: &[u8]) -> bool {
        self.path.ends_with(&Digest::of(blob).to_string())
    }
}

#[derive(Default)]
pub struct Reply {
    status: u16,
    headers: String,
    body: Vec<u8>,
    sent: Option<usize>,
    hangs: bool,
}

impl Reply {
    pub fn new(status: u16, body: impl Into<Vec<u8>>) -> Self {
        Self { status, body: body.into(), ..Self::default() }
    }

    pub fn header(mut self, name: &str, value: impl AsRef<str>) -> Self {
        self.headers += &format!("{name}: {}\r\n", value.as_ref());
        self
    }

    /// Breaks the connection after so many bytes of the body.
    pub fn cut(self, sent: usize) -> Self {
        Self { sent: Some(sent.min(self.body.len())), ..self }
    }

    /// Falls silent after so many bytes of the body.
    pub fn stall(self, sent: usize) -> Self {
        Self { hangs: true, ..self.cut(sent) }
    }
}

/// What an honest registry has, by tag or digest.
#[derive(Clone, Default)]
pub struct Content(BTreeMap<String, Vec<u8>>);

impl Content {
    /// The image under the tag `latest`.
    pub fn of(image: &Fixture) -> Self {
        Self::default().image(image).tag(&image.manifest())
    }

    pub fn image(self, image: &Fixture) -> Self {
        let content = self.blob(&image.manifest()).blob(&bytes(&image.config));
        image.layers.iter().fold(content, |content, layer| content.blob(layer))
    }

    pub fn blob(mut self, bytes: &[u8]) -> Self {
        self.0.insert(Digest::of(bytes).to_string(), bytes.to_vec());
        self
    }

    pub fn tag(mut self, bytes: &[u8]) -> Self {
        self.0.insert("latest".into(), bytes.to_vec());
        self
    }

    pub fn serve(&self, request: &Request) -> Reply {
        let Some(bytes) = self.0.get(request.path.rsplit('/').next().unwrap()) else {
            return Reply::new(if request.path == "/v2/" { 200 } else { 404 }, "{}");
        };
        let Some(range) = request.header("range").strip_prefix("bytes=") else {
            return Reply::new(200, bytes.clone());
        };
        let start: usize = range.trim_end_matches('-').parse().unwrap();
        let range = format!("bytes {start}-{}/{}", bytes.len() - 1, bytes.len());
        Reply::new(206, &bytes[start..]).header("Content-Range", range)
    }
}

pub struct Mock {
    pub host: String,
    log: Arc<Mutex<Vec<Request>>>,
    task: JoinHandle<()>,
}

impl Mock {
    pub async fn start(mut handler: impl FnMut(&Request) -> Reply + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let host = listener.local_addr().unwrap().to_string();
        let log = Arc::new(Mutex::new(Vec::new()));
        let seen = log.clone();
        let task = tokio::spawn(async move {
            let mut replies = JoinSet::new();
            while let Ok((mut stream, _)) = listener.accept().await {
                let Some(request) = receive(&mut stream).await else { continue };
                let reply = handler(&request);
                seen.lock().unwrap().push(request);
                replies.spawn(send(stream, reply));
            }
        });
        Self { host, log, task }
    }

    pub async fn serving(content: Content) -> Self {
        Self::start(move |request| content.serve(request)).await
    }

    pub fn name(&self) -> String {
        format!("{}/team/app", self.host)
    }

    pub fn requests(&self, filter: impl Fn(&Request) -> bool) -> Vec<Request> {
        self.log.lock().unwrap().iter().filter(|request| filter(request)).cloned().collect()
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn receive(stream: &mut TcpStream) -> Option<Request> {
    let mut lines = BufReader::new(stream).lines();
    let path = lines.next_line().await.ok()??.split(' ').nth(1)?.to_owned();
    let mut headers = BTreeMap::new();
    while let Some((name, value)) = lines.next_line().await.ok()??.split_once(": ") {
        headers.insert(name.to_lowercase(), value.to_owned());
    }
    let length = headers.get("content-length").map_or(0, |length| length.parse().unwrap());
    let mut body = String::new();
    lines.into_inner().take(length).read_to_string(&mut body).await.ok()?;
    Some(Request { path, headers, body })
}

async fn send(mut stream: TcpStream, reply: Reply) -> std::io::Result<()> {
    let Reply { status, headers, body, sent, hangs } = reply;
    let fixed = format!("Connection: close\r\nContent-Length: {}\r\n", body.len());
    stream.write_all(format!("HTTP/1.1 {status} \r\n{fixed}{headers}\r\n").as_bytes()).await?;
    stream.write_all(&body[..sent.unwrap_or(body.len())]).await?;
    if hangs {
        std::future::pending::<()>().await;
    }
    Ok(())
}

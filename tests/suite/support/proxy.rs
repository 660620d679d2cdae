//! A loopback proxy to the test server that cuts connections when told to.

use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::TestDb;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Cut {
    /// The server never sees the statement.
    Request,
    /// The server runs it, and its answer is lost.
    Answer,
    /// The server never sees it, and the connection stays open.
    Silence,
}

/// A text, how many requests with it may still pass, and what happens to the next.
type Trap = Arc<Mutex<Option<(&'static str, usize, Cut)>>>;

pub struct Proxy {
    pub url: String,
    trap: Trap,
}

impl Proxy {
    pub async fn start(t: &TestDb) -> Self {
        let host = t.url.split('/').nth(2).unwrap().rsplit('@').next().unwrap().to_owned();
        let server = if host.contains(':') { host.clone() } else { format!("{host}:{}", t.pick(0, 5432, 3306)) };
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = t.url.replacen(&host, &listener.local_addr().unwrap().to_string(), 1);
        let url =
            format!("{url}{}sslmode={}", if url.contains('?') { '&' } else { '?' }, t.pick("", "disable", "disabled"));
        let trap = Trap::default();
        let shared = trap.clone();
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, TcpStream::connect(&server).await.unwrap(), shared.clone()));
            }
        });
        Self { url, trap }
    }

    /// Cuts the next connection that sends `text`, once.
    pub fn cut(&self, text: &'static str, cut: Cut) {
        *self.trap.lock().unwrap() = Some((text, 0, cut));
    }

    /// Lets `count` requests pass, and cuts the next.
    pub fn cut_after(&self, count: usize, cut: Cut) {
        *self.trap.lock().unwrap() = Some(("", count, cut));
    }

    pub fn is_armed(&self) -> bool {
        self.trap.lock().unwrap().is_some()
    }

    /// Returns whether the cut was still to come.
    pub fn disarm(&self) -> bool {
        self.trap.lock().unwrap().take().is_some()
    }
}

async fn relay(mut client: TcpStream, mut server: TcpStream, trap: Trap) -> std::io::Result<()> {
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (mut request, mut answer, mut sprung) = (vec![0; 1 << 16], vec![0; 1 << 16], None);
    loop {
        tokio::select! {
            read = client.read(&mut request) => {
                let bytes = &request[..read?];
                let springs = |(text, left, _): &mut (&str, usize, Cut)| {
                    String::from_utf8_lossy(bytes).contains(*text) && left.checked_sub(1).map(|fewer| *left = fewer).is_none()
                };
                sprung = sprung.or_else(|| trap.lock().unwrap().take_if(|trap| !bytes.is_empty() && springs(trap)).map(|(.., cut)| cut));
                if bytes.is_empty() || sprung == Some(Cut::Request) {
                    return Ok(());
                }
                if sprung != Some(Cut::Silence) {
                    server.write_all(bytes).await?;
                }
            }
            read = server.read(&mut answer) => {
                let bytes = &answer[..read?];
                if bytes.is_empty() || sprung.is_some() {
                    return Ok(());
                }
                client.write_all(bytes).await?;
            }
        }
    }
}

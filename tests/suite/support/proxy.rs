//! A loopback proxy to the test server that cuts a connection when a given text passes.

use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::TestDb;

#[derive(Clone, Copy, PartialEq)]
pub enum Cut {
    /// The server never sees the statement.
    Request,
    /// The server runs it, and its answer is lost.
    Answer,
}

type Trap = Arc<Mutex<Option<(&'static str, Cut)>>>;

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
        *self.trap.lock().unwrap() = Some((text, cut));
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
                sprung = trap.lock().unwrap().take_if(|(text, _)| String::from_utf8_lossy(bytes).contains(*text)).map(|(_, cut)| cut);
                if bytes.is_empty() || sprung == Some(Cut::Request) {
                    return Ok(());
                }
                server.write_all(bytes).await?;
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

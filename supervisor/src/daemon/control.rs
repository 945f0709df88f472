//! Answers the control socket.

use std::error::Error;
use std::sync::Arc;

use serde_json::{Value, to_value};
use slim_control::{Envelope, Request, Response, VERSION};
use slim_seccomp_filters::Listener;
use tokio::io::AsyncWriteExt;
use tokio::net::UnixStream;

use super::registry::Registry;
use super::report;
use super::socket::read_message;

pub async fn answer(mut stream: UnixStream, registry: Arc<Registry>) {
    let response = match perform(&stream, &registry).await {
        Ok(value) => Response::Ok(value),
        Err(error) => Response::Error(error.to_string()),
    };
    if let Ok(reply) = serde_json::to_vec(&response) {
        // A client that has gone needs no answer.
        let _ = stream.write_all(&reply).await;
    }
}

async fn perform(
    stream: &UnixStream,
    registry: &Arc<Registry>,
) -> Result<Value, Box<dyn Error + Send + Sync>> {
    let (envelope, mut fds) =
        read_message::<Envelope<Value>>(stream).await?.ok_or("there was no request")?;
    if envelope.version != VERSION {
        return Err(format!(
            "the daemon speaks version {VERSION} of the control protocol, not {}; restart it",
            envelope.version
        )
        .into());
    }
    let request = serde_json::from_value(envelope.request)
        .map_err(|error| format!("the daemon does not understand this request: {error}"))?;
    if fds.len() > usize::from(matches!(request, Request::Attach { .. })) {
        return Err("the request came with descriptors that it has no use for".into());
    }
    Ok(match request {
        Request::Status => to_value(report::status(registry))?,
        Request::Containers => to_value(report::containers(registry))?,
        Request::Nodes => to_value(report::nodes(registry))?,
        Request::Traps => to_value(registry.host.traps())?,
        Request::Connections => {
            let registry = Arc::clone(registry);
            tokio::task::spawn_blocking(move || {
                Ok::<_, std::io::Error>(to_value(report::connections(&registry)?)?)
            })
            .await??
        }
        Request::Check { spec } => to_value(registry.check(&spec).await?)?,
        Request::Attach { state } => {
            let filter = fds.pop().map(Listener::new).transpose()?;
            let running = registry.attach(&state).await?;
            filter.into_iter().for_each(|filter| registry.add_filter(&running, filter));
            to_value(report::container(registry, &running))?
        }
        Request::Detach { state } => {
            registry.detach(&state).await;
            Value::Null
        }
    })
}

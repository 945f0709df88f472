//! `slim policy explain`

use std::net::{IpAddr, SocketAddr};

use slim_control::Path;
use slim_control::policy::{Explanation, Question};
use slim_router::policy::{Action, Protocol};
use slim_router::{Destination, FastPath, Reason, Router};

use super::Failure;

pub async fn explain(router: &Router, question: &Question) -> Result<Explanation, Failure> {
    let (from, to) = (resolve(router, &question.from).await?, resolve(router, &question.to).await?);
    let (policy, to) = (router.policy(), SocketAddr::new(to, question.port));
    let decision = router.decide(&policy, from, to.ip(), question.protocol, question.port);
    let rule = decision.rule.and_then(|index| policy.rules.get(index));
    let route = match decision.action {
        Action::Deny => None,
        Action::Allow if question.protocol != Protocol::Tcp => Some(Err("not-tcp".to_owned())),
        Action::Allow => path(router, from, to, decision.overlay)
            .await
            .map(|path| path.map_err(|reason| reason.to_string())),
    };
    Ok(Explanation {
        from,
        to,
        protocol: question.protocol,
        action: decision.action,
        rule: rule.map(|rule| rule.label.clone()),
        line: rule.map(|rule| rule.line),
        path: route.as_ref().map(|route| if route.is_ok() { Path::Fast } else { Path::Overlay }),
        reason: route.and_then(Result::err),
    })
}

/// The path of an ordinary socket, once something listens. `None` inside one container.
async fn path(
    router: &Router,
    from: IpAddr,
    to: SocketAddr,
    opted_out: bool,
) -> Option<Result<(), Reason>> {
    let Some(source) = router.container_at(from) else { return Some(Err(Reason::Outside)) };
    let (container, peer) =
        match Destination::of(router.network(), source.fast_path, source.address, to) {
            Destination::Internal => return None,
            Destination::Overlay(reason) => return Some(Err(reason)),
            Destination::Candidate { container, peer, .. } => (container, peer),
        };
    let found = match router.container(container) {
        _ if opted_out => Err(Reason::Policy),
        Some(record) if record.fast_path == FastPath::Never => Err(Reason::PeerDeclined),
        _ => match router.find(container, peer) {
            Some(found) => found,
            None => router.ask(container, peer).await,
        },
    };
    Some(
        found
            .map(drop)
            .or_else(|reason| if reason == Reason::NoListener { Ok(()) } else { Err(reason) }),
    )
}

async fn resolve(router: &Router, text: &str) -> Result<IpAddr, Failure> {
    if let Ok(ip) = text.trim_matches(['[', ']']).parse::<IpAddr>().map(|ip| ip.to_canonical()) {
        if let Some(container) = router.network().owner(ip) {
            router.catch_up(container).await;
        }
        return Ok(ip);
    }
    let name = text.strip_prefix("name:").unwrap_or(text);
    match &router.containers_named(name)[..] {
        [container] => Ok(container.address.0.into()),
        [] => {
            Err(format!("{text:?} is neither an address nor the name of a running container")
                .into())
        }
        several => {
            Err(format!("{} containers are called {name:?}; give an address", several.len()).into())
        }
    }
}

use slim_router::ClusterKey;

pub fn run() -> crate::Outcome {
    crate::output::print(&(ClusterKey::generate().reveal() + "\n"))
}

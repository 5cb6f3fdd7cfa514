use std::sync::{Arc, Mutex};

use axum::Router;
use axum::http::{HeaderMap, StatusCode};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::until;

/// What an `http` source reads.
pub struct BacklogServer {
    pub url: String,
    state: Arc<Mutex<State>>,
    _server: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct State {
    answer: (StatusCode, String),
    requests: usize,
    headers: HeaderMap,
}

impl BacklogServer {
    pub async fn start(body: impl ToString) -> Self {
        let state = Arc::new(Mutex::new(State {
            answer: (StatusCode::OK, body.to_string()),
            ..State::default()
        }));
        let shared = state.clone();
        let router = Router::new().fallback(async move |headers: HeaderMap| {
            let mut state = shared.lock().unwrap();
            state.requests += 1;
            state.headers = headers;
            state.answer.clone()
        });
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap());
        let server = tokio::spawn(async { axum::serve(listener, router).await.unwrap() });
        Self {
            url,
            state,
            _server: AbortOnDropHandle::new(server),
        }
    }

    pub fn answer(&self, status: u16, body: impl ToString) {
        self.state.lock().unwrap().answer =
            (StatusCode::from_u16(status).unwrap(), body.to_string());
    }

    pub fn last_headers(&self) -> HeaderMap {
        self.state.lock().unwrap().headers.clone()
    }

    pub async fn more_polls(&self, count: usize) {
        let requests = async || self.state.lock().unwrap().requests;
        let goal = requests().await + count;
        until(requests, |&seen| seen >= goal).await;
    }
}

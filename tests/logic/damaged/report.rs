//! A fleet report, as a hub receives it.

use std::convert::Infallible;

use shardis::monitor::{
    axum::{ServiceExt, body::Body, extract::Request, response::Response},
    fleet::Hub,
};

use super::property::{KIB, Property, runtime};

const GOLDEN: &str = include_str!("../../monitor/fleet/report-v1.json");

async fn status<S>(mut router: S, request: Request) -> u16
where
    S: ServiceExt<Request, Response = Response, Error = Infallible>,
{
    router.call(request).await.unwrap().status().as_u16()
}

#[test]
fn a_hub_takes_or_refuses_a_report_and_still_shows_its_state() {
    let property = Property {
        cases: 2000,
        base: 64 * KIB,
        per_byte: 16,
    };
    // A field that the hub does not know is skipped, not refused, however deep it is.
    let later = GOLDEN.replacen('{', r#"{"added": [1, 2, 3],"#, 1);
    let runtime = runtime(true);
    property.check(&[GOLDEN, &later], |bytes| {
        // A new hub, since one that has seen this sequence would not store the report.
        let router = Hub::new("token").unwrap().router();
        let upload = Request::post("/reports").header("authorization", "Bearer token");
        let upload = upload.body(bytes.to_vec().into()).unwrap();
        let answer = runtime.block_on(status(router.clone(), upload));
        assert!(matches!(answer, 200 | 400 | 413), "status {answer}");
        let state = Request::get("/state").body(Body::empty()).unwrap();
        assert_eq!(runtime.block_on(status(router, state)), 200);
        answer == 200
    });
}

//! Seeing and mending, for the console and for scripts.

use axum::Json;
use postack::Overview;

use super::{Live, problem::Problem};

pub(super) async fn status(Live(live): Live) -> Result<Json<Overview>, Problem> {
    Ok(Json(live.admin.overview().await?))
}

pub fn open(
    table: &crate::config::Table,
    _: &crate::sources::Connections,
) -> crate::config::Result<std::sync::Arc<dyn crate::sources::Source>> {
    Err(table.error("is not supported yet"))
}

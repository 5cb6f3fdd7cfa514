# This file uses variables alone, so the config can be rendered and checked without an account.

locals {
  worker_pool = "${var.name}-worker"

  config = templatefile("${path.module}/muster.toml.tftpl", {
    secrets       = keys(var.secrets)
    pool          = var.pool
    max_workers   = var.max_workers
    pool_settings = var.pool_settings
    pool_source   = var.pool_source
    resource      = "projects/${var.project}/locations/${var.region}/workerPools/${local.worker_pool}"
  })
}

output "config" {
  description = "The muster.toml that Muster runs with."
  value       = local.config
}

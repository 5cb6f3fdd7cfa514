data "google_project" "current" {
  project_id = var.project
}

locals {
  # Cloud Run's deterministic URL, which is known before the service exists.
  url = "https://${var.name}-${data.google_project.current.number}.${var.region}.run.app"
}

# The config holds no secret, but a secret is the way to give Cloud Run a file.
resource "google_secret_manager_secret" "config" {
  project   = var.project
  secret_id = "${var.name}-config"

  replication {
    auto {}
  }
}

resource "google_secret_manager_secret_version" "config" {
  secret      = google_secret_manager_secret.config.id
  secret_data = local.config
  # The running revision needs its version until the next revision is up.
  deletion_policy = "ABANDON"
}

resource "google_cloud_run_v2_service" "muster" {
  project             = var.project
  location            = var.region
  name                = var.name
  ingress             = var.ingress
  deletion_protection = var.deletion_protection
  # Callers bring Muster's token, not Google's.
  invoker_iam_disabled = true

  # One instance: a service's instances have no addresses at which replicas could reach each other.
  scaling {
    scaling_mode          = "MANUAL"
    manual_instance_count = 1
  }

  template {
    service_account                  = google_service_account.muster.email
    max_instance_request_concurrency = 1000

    containers {
      image = var.image

      ports {
        container_port = 7400
      }

      resources {
        limits = { cpu = "1", memory = "512Mi" }
        # Muster polls between requests.
        cpu_idle = false
      }

      startup_probe {
        period_seconds    = 2
        failure_threshold = 30
        http_get {
          path = "/readyz"
        }
      }

      liveness_probe {
        http_get {
          path = "/healthz"
        }
      }

      volume_mounts {
        name       = "config"
        mount_path = "/etc/muster"
      }

      env {
        name  = "MUSTER_ADVERTISE"
        value = local.url
      }

      dynamic "env" {
        for_each = var.secrets
        content {
          name = env.key
          value_source {
            secret_key_ref {
              secret  = env.value
              version = "latest"
            }
          }
        }
      }
    }

    volumes {
      name = "config"
      secret {
        secret = google_secret_manager_secret.config.secret_id
        items {
          path    = "muster.toml"
          version = google_secret_manager_secret_version.config.version
        }
      }
    }

    dynamic "vpc_access" {
      for_each = var.subnetwork == null ? [] : [var.subnetwork]
      content {
        egress = "PRIVATE_RANGES_ONLY"
        network_interfaces {
          subnetwork = vpc_access.value
        }
      }
    }
  }

  depends_on = [
    google_artifact_registry_repository_iam_member.read_image,
    google_cloud_run_v2_worker_pool_iam_member.resize,
    google_secret_manager_secret_iam_member.config,
    google_secret_manager_secret_iam_member.muster,
    google_service_account_iam_member.act_as_worker,
  ]
}

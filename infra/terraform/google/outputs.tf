output "url" {
  description = "Muster's API."
  value       = local.url
}

output "service_accounts" {
  description = "For granting more rights, such as to the queue."
  value = {
    muster = google_service_account.muster.email
    worker = google_service_account.worker.email
  }
}

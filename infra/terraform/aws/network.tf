locals {
  port = 7400
  url  = "http://api.${aws_service_discovery_private_dns_namespace.muster.name}:${local.port}"

  security_groups = {
    muster = aws_security_group.muster.id
    worker = aws_security_group.worker.id
  }
}

resource "aws_service_discovery_private_dns_namespace" "muster" {
  name = "${var.name}.internal"
  vpc  = var.vpc_id
}

resource "aws_service_discovery_service" "api" {
  name = "api"

  dns_config {
    namespace_id   = aws_service_discovery_private_dns_namespace.muster.id
    routing_policy = "MULTIVALUE"

    dns_records {
      type = "A"
      ttl  = 10
    }
  }
}

resource "aws_security_group" "muster" {
  name   = var.name
  vpc_id = var.vpc_id
}

resource "aws_security_group" "worker" {
  name   = local.function
  vpc_id = var.vpc_id
}

# Workers and other replicas.
resource "aws_vpc_security_group_ingress_rule" "peers" {
  for_each = local.security_groups

  security_group_id            = aws_security_group.muster.id
  referenced_security_group_id = each.value
  ip_protocol                  = "tcp"
  from_port                    = local.port
  to_port                      = local.port
}

resource "aws_vpc_security_group_ingress_rule" "clients" {
  for_each = var.client_cidr_blocks

  security_group_id = aws_security_group.muster.id
  cidr_ipv4         = each.value
  ip_protocol       = "tcp"
  from_port         = local.port
  to_port           = local.port
}

# The queue may be anywhere, on any port.
resource "aws_vpc_security_group_egress_rule" "all" {
  for_each = local.security_groups

  security_group_id = each.value
  cidr_ipv4         = "0.0.0.0/0"
  ip_protocol       = "-1"
}

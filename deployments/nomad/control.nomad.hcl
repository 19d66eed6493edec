# The roles that the whole CDN shares.

variable "binary" {
  description = "Where each client has the binary"
  default     = "/usr/local/bin/spancast"
}

variable "etcd" {
  description = "The etcd members"
  default     = "etcd-1.example.com:2379,etcd-2.example.com:2379,etcd-3.example.com:2379"
}

job "spancast-control" {
  update {
    max_parallel = 1
    health_check = "checks"
  }

  group "iptv" {
    count = 2
    network {
      port "peer" {}
      port "metrics" {}
      port "rest" { static = 7080 }
      port "grpc" { static = 7081 }
    }
    volume "certs" {
      type      = "host"
      source    = "spancast-certs-iptv"
      read_only = true
    }
    service {
      name     = "spancast-iptv"
      provider = "nomad"
      port     = "metrics"
      check {
        type     = "http"
        path     = "/readyz"
        interval = "5s"
        timeout  = "2s"
      }
    }
    task "iptv" {
      driver       = "exec"
      kill_signal  = "SIGTERM"
      kill_timeout = "30s"
      config {
        command = var.binary
        args    = ["iptv"]
      }
      env {
        SPANCAST_CERTS         = "/certs"
        SPANCAST_LISTEN        = "${NOMAD_IP_peer}"
        SPANCAST_PEER_PORT     = "${NOMAD_PORT_peer}"
        SPANCAST_METRICS_PORT  = "${NOMAD_PORT_metrics}"
        SPANCAST_DRAIN_TIMEOUT = "25s"
        SPANCAST_ETCD          = var.etcd
      }
      volume_mount {
        volume      = "certs"
        destination = "/certs"
      }
      resources {
        cpu    = 500
        memory = 1024
      }
    }
  }

  group "manager" {
    count = 2
    network {
      port "peer" {}
      port "metrics" {}
      port "rest" { static = 7070 }
      port "grpc" { static = 7071 }
    }
    volume "certs" {
      type      = "host"
      source    = "spancast-certs-manager"
      read_only = true
    }
    service {
      name     = "spancast-manager"
      provider = "nomad"
      port     = "metrics"
      check {
        type     = "http"
        path     = "/readyz"
        interval = "5s"
        timeout  = "2s"
      }
    }
    task "manager" {
      driver       = "exec"
      kill_signal  = "SIGTERM"
      kill_timeout = "30s"
      config {
        command = var.binary
        args    = ["manager"]
      }
      env {
        SPANCAST_CERTS         = "/certs"
        SPANCAST_LISTEN        = "${NOMAD_IP_peer}"
        SPANCAST_PEER_PORT     = "${NOMAD_PORT_peer}"
        SPANCAST_METRICS_PORT  = "${NOMAD_PORT_metrics}"
        SPANCAST_DRAIN_TIMEOUT = "25s"
        SPANCAST_ETCD          = var.etcd
      }
      volume_mount {
        volume      = "certs"
        destination = "/certs"
      }
      resources {
        cpu    = 500
        memory = 1024
      }
    }
  }

  group "cdncf" {
    count = 2
    network {
      port "peer" {}
      port "metrics" {}
      port "http" { static = 8080 }
      port "rtsp" { static = 8554 }
    }
    volume "certs" {
      type      = "host"
      source    = "spancast-certs-cdncf"
      read_only = true
    }
    service {
      name     = "spancast-cdncf"
      provider = "nomad"
      port     = "metrics"
      check {
        type     = "http"
        path     = "/readyz"
        interval = "5s"
        timeout  = "2s"
      }
    }
    task "cdncf" {
      driver       = "exec"
      kill_signal  = "SIGTERM"
      kill_timeout = "30s"
      config {
        command = var.binary
        args    = ["cdncf"]
      }
      env {
        SPANCAST_CERTS         = "/certs"
        SPANCAST_LISTEN        = "${NOMAD_IP_peer}"
        SPANCAST_PEER_PORT     = "${NOMAD_PORT_peer}"
        SPANCAST_METRICS_PORT  = "${NOMAD_PORT_metrics}"
        SPANCAST_DRAIN_TIMEOUT = "25s"
        SPANCAST_ETCD          = var.etcd
      }
      volume_mount {
        volume      = "certs"
        destination = "/certs"
      }
      resources {
        cpu    = 500
        memory = 1024
      }
    }
  }

  group "alf" {
    count = 2
    network {
      port "peer" {}
      port "metrics" {}
    }
    volume "certs" {
      type      = "host"
      source    = "spancast-certs-alf"
      read_only = true
    }
    service {
      name     = "spancast-alf"
      provider = "nomad"
      port     = "metrics"
      check {
        type     = "http"
        path     = "/readyz"
        interval = "5s"
        timeout  = "2s"
      }
    }
    task "alf" {
      driver       = "exec"
      kill_signal  = "SIGTERM"
      kill_timeout = "30s"
      config {
        command = var.binary
        args    = ["alf"]
      }
      env {
        SPANCAST_CERTS         = "/certs"
        SPANCAST_LISTEN        = "${NOMAD_IP_peer}"
        SPANCAST_PEER_PORT     = "${NOMAD_PORT_peer}"
        SPANCAST_METRICS_PORT  = "${NOMAD_PORT_metrics}"
        SPANCAST_DRAIN_TIMEOUT = "25s"
        SPANCAST_ETCD          = var.etcd
      }
      volume_mount {
        volume      = "certs"
        destination = "/certs"
      }
      resources {
        cpu    = 500
        memory = 1024
      }
    }
  }

  group "cof" {
    count = 2
    # Two copies of a master on one disk would be no safer than one.
    constraint {
      operator = "distinct_hosts"
      value    = "true"
    }
    # Nomad refuses a kill_timeout beyond this.
    update {
      progress_deadline = "2h"
    }
    network {
      port "peer" {}
      port "metrics" {}
    }
    volume "certs" {
      type      = "host"
      source    = "spancast-certs-cof"
      read_only = true
    }
    volume "data" {
      type      = "host"
      source    = "spancast-cof"
      read_only = false
    }
    service {
      name     = "spancast-cof"
      provider = "nomad"
      port     = "metrics"
      check {
        type     = "http"
        path     = "/readyz"
        interval = "5s"
        timeout  = "2s"
      }
    }
    task "cof" {
      driver       = "exec"
      kill_signal  = "SIGTERM"
      kill_timeout = "1h"
      config {
        command = var.binary
        args    = ["cof", "--shared-data"]
      }
      env {
        SPANCAST_CERTS         = "/certs"
        SPANCAST_LISTEN        = "${NOMAD_IP_peer}"
        SPANCAST_PEER_PORT     = "${NOMAD_PORT_peer}"
        SPANCAST_METRICS_PORT  = "${NOMAD_PORT_metrics}"
        SPANCAST_DRAIN_TIMEOUT = "59m"
        SPANCAST_ETCD          = var.etcd
        SPANCAST_DATA          = "/data"
      }
      volume_mount {
        volume      = "certs"
        destination = "/certs"
      }
      volume_mount {
        volume      = "data"
        destination = "/data"
      }
      resources {
        cpu    = 500
        memory = 1024
      }
    }
  }
}

# Three clients each have the meta keys spancast_etcd_id and spancast_etcd_host, which match members.

variable "binary" {
  description = "Where each client has the binary"
  default     = "/usr/local/bin/spancast"
}

variable "members" {
  description = "The founding members"
  default     = "etcd-1=https://etcd-1.example.com:2380,etcd-2=https://etcd-2.example.com:2380,etcd-3=https://etcd-3.example.com:2380"
}

job "spancast-etcd" {
  update {
    max_parallel = 1
    health_check = "checks"
  }

  group "etcd" {
    count = 3
    network {
      port "peer" {}
      port "metrics" {}
      port "client" { static = 2379 }
      port "raft" { static = 2380 }
    }
    volume "certs" {
      type      = "host"
      source    = "spancast-certs-etcd"
      read_only = true
    }
    volume "data" {
      type      = "host"
      source    = "spancast-etcd"
      read_only = false
    }
    service {
      name     = "spancast-etcd"
      provider = "nomad"
      port     = "metrics"
      check {
        type     = "http"
        path     = "/readyz"
        interval = "5s"
        timeout  = "2s"
      }
    }
    task "etcd" {
      driver       = "exec"
      kill_signal  = "SIGTERM"
      kill_timeout = "30s"
      config {
        command = var.binary
        args    = ["etcd", "--id=${meta.spancast_etcd_id}", "--advertise=${meta.spancast_etcd_host}", "--initial-cluster=${var.members}"]
      }
      env {
        SPANCAST_CERTS         = "/certs"
        SPANCAST_LISTEN        = "${NOMAD_IP_peer}"
        SPANCAST_PEER_PORT     = "${NOMAD_PORT_peer}"
        SPANCAST_METRICS_PORT  = "${NOMAD_PORT_metrics}"
        SPANCAST_DRAIN_TIMEOUT = "25s"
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

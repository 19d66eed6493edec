# One cluster. Copy the file for each, since a job's name cannot come from a variable.

variable "binary" {
  description = "Where each client has the binary"
  default     = "/usr/local/bin/spancast"
}

variable "etcd" {
  description = "The etcd members"
  default     = "etcd-1.example.com:2379,etcd-2.example.com:2379,etcd-3.example.com:2379"
}

variable "cluster" {
  description = "The cluster, which is also its Nomad datacenter"
  default     = "c1"
}

job "spancast-c1" {
  datacenters = [var.cluster]
  update {
    max_parallel = 1
    health_check = "checks"
  }

  group "ccf" {
    count = 2
    network {
      port "peer" {}
      port "metrics" {}
      port "http" { static = 9080 }
      port "rtsp" { static = 9554 }
    }
    volume "certs" {
      type      = "host"
      source    = "spancast-certs-ccf"
      read_only = true
    }
    service {
      name     = "spancast-ccf"
      provider = "nomad"
      port     = "metrics"
      check {
        type     = "http"
        path     = "/readyz"
        interval = "5s"
        timeout  = "2s"
      }
    }
    task "ccf" {
      driver       = "exec"
      kill_signal  = "SIGTERM"
      kill_timeout = "30s"
      config {
        command = var.binary
        args    = ["ccf", "--cluster=${var.cluster}"]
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

  group "cdf" {
    count = 2
    network {
      port "peer" {}
      port "metrics" {}
      port "http" { static = 8081 }
      port "rtsp" { static = 8555 }
      port "rtp" { static = 8800 }
      port "rtcp" { static = 8801 }
      port "upload" { static = 9300 }
    }
    volume "certs" {
      type      = "host"
      source    = "spancast-certs-cdf"
      read_only = true
    }
    volume "data" {
      type      = "host"
      source    = "spancast-cdf"
      read_only = false
    }
    service {
      name     = "spancast-cdf"
      provider = "nomad"
      port     = "metrics"
      check {
        type     = "http"
        path     = "/readyz"
        interval = "5s"
        timeout  = "2s"
      }
    }
    task "cdf" {
      driver       = "exec"
      kill_signal  = "SIGTERM"
      kill_timeout = "30s"
      config {
        command = var.binary
        args    = ["cdf", "--cluster=${var.cluster}"]
      }
      env {
        SPANCAST_CERTS         = "/certs"
        SPANCAST_LISTEN        = "${NOMAD_IP_peer}"
        SPANCAST_PEER_PORT     = "${NOMAD_PORT_peer}"
        SPANCAST_METRICS_PORT  = "${NOMAD_PORT_metrics}"
        SPANCAST_DRAIN_TIMEOUT = "25s"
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
        cpu    = 2000
        memory = 4096
      }
    }
  }
}

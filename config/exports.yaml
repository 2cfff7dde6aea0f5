# The demo that `npm start` serves. It creates the files in demo/ first.
# Relative paths start from this file's folder. docs/configuration.md lists every option.

# The size of the shared pool of IOThreads. The default is one per CPU, at most 4.
iothreads: 2

# Block nodes, with the options of qemu-storage-daemon's --blockdev.
blockdevs:
  - node-name: disk
    driver: qcow2
    discard: unmap # punching a hole in the export frees space in the image
    file:
      driver: file
      filename: ../demo/disk.qcow2
      # cache.direct: on # bypass the host's page cache

# Exports, with the options of qemu-storage-daemon's --export.
exports:
  - type: fuse
    id: demo
    node-name: disk
    mountpoint: ../demo/disk.raw # a regular file that exists
    writable: on
    io-uring: auto # FUSE-over-io_uring where the kernel offers it, otherwise /dev/fuse

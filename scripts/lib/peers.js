// Debian packages, each with a program or an absolute path that shows it is installed.

export const BUILD_PACKAGES = { gcc: 'cc', 'libc6-dev': '/usr/include/stdio.h' };

/** The real programs that tests and benchmarks run against. */
export const PEER_PACKAGES = {
  'qemu-utils': 'qemu-img',
  'qemu-system-common': 'qemu-storage-daemon',
  'qemu-system-x86': 'qemu-system-x86_64',
  'qemu-block-extra': '/usr/share/doc/qemu-block-extra',
  'busybox-static': '/usr/share/doc/busybox-static',
  iproute2: '/usr/share/doc/iproute2',
  'nginx-light': '/usr/sbin/nginx',
  'openssh-server': '/usr/sbin/sshd',
  tgt: '/usr/sbin/tgtd',
  'glusterfs-server': '/usr/sbin/glusterd',
  'ceph-mon': 'ceph-mon',
  'ceph-osd': 'ceph-osd',
  'ceph-common': 'rbd',
  fuse3: 'fusermount3',
  fio: 'fio',
  'nbd-client': '/usr/sbin/nbd-client',
  nbdkit: 'nbdkit',
  'libnbd-bin': 'nbdinfo',
  'python3-libnbd': '/usr/lib/python3/dist-packages/nbd.py',
  'python3-libvhdi': '/usr/share/doc/python3-libvhdi',
  'cryptsetup-bin': '/sbin/cryptsetup',
  fdisk: '/sbin/sfdisk',
  'p7zip-full': '7z',
  bzip2: 'bzip2',
  git: 'git',
  openssl: 'openssl',
  e2fsprogs: 'mkfs.ext4',
  python3: '/usr/bin/python3',
  libzstd1: '/usr/share/doc/libzstd1',
  libdeflate0: '/usr/share/doc/libdeflate0',
};

#!/bin/sh
# Stands in for Debian's service helpers while peers are installed, so that no package starts or enables its service.
# It is linked under each helper's name, in a folder that comes first in dpkg's PATH.
helper=${0##*/}
PATH=${PATH#*:}

case $helper in
deb-systemd-helper)
  # A new unit is then recorded as one that its administrator disabled, which later upgrades respect.
  if [ "$1 $2" = '--quiet was-enabled' ] && ! deb-systemd-helper debian-installed "$3"; then exit 1; fi
  exec deb-systemd-helper "$@"
  ;;
update-rc.d)
  # Either form leaves a service alone that already has links.
  if [ "$2" = defaults ] || [ "$2" = start ]; then exec update-rc.d "$1" defaults-disabled; fi
  exec update-rc.d "$@"
  ;;
invoke-rc.d | deb-systemd-invoke) exit 0 ;;
esac

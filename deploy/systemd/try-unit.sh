#!/bin/bash
# Run by deploy/try-image.sh inside the booted image, as root: starts, reloads and stops the unit.
set -Eeuo pipefail
trap 'echo "Failed at line $LINENO: $BASH_COMMAND"; journalctl -u iesd@works --no-pager -n 30' ERR
export PATH=/opt/iesd/bin:$PATH
site=/etc/iesd/works.toml

shows() { # the page comes to hold this text
  for _ in {1..120}; do
    python -c 'import sys, urllib.request as r; exit(sys.argv[1].encode() not in r.urlopen("http://127.0.0.1:9470").read())' \
      "$1" 2>/dev/null && return
    sleep 1
  done
  return 1
}
unit() { systemctl show --value -p "$1" iesd@works; }

install -d /etc/iesd
install -d -m 700 /etc/iesd/works.secrets
iesd init $site --sample /tmp/series.csv
echo IESD_SERVICE__PORT=9470 >/etc/iesd/works.env
echo -n from-a-secret >/etc/iesd/works.secrets/name # the page shows the name, and so that secrets arrive
iesd ingest $site /tmp/series.csv

systemctl start iesd@works
for text in "<h1>from-a-secret" "Advisory mode" "Planned cost"; do shows "$text"; done
test "$(stat -c %u "/proc/$(unit MainPID)")" -gt 0
test "$(unit WatchdogTimestampMonotonic)" -gt 0
echo "Started, and planned from what root had ingested."

iesd check $site | grep "/var/lib/iesd/works/from-a-secret/store.sqlite: reachable"
iesd replay $site --at "$(date -u +%FT%TZ)" | grep "used: .*optimal"
(umask 077 && iesd hold $site chp off --until "$(date -u -d '+1 day' +%FT%TZ)")
shows "chp is held off"

pid=$(unit MainPID)
sed -i '/^advisory/d' $site
systemctl reload iesd@works
shows "Fallback" # live, and with no meters
test "$(unit MainPID)" = "$pid"
echo "Reloaded."

systemctl restart iesd@works
shows "chp is held off"
systemctl stop iesd@works
test "$(unit Result) $(unit ExecMainStatus) $(unit NRestarts)" = "success 0 0"
echo "The unit works under $(systemctl --version | head -n 1)."

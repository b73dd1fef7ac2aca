"""A report's copy for MLflow's UI, which shows it in a frame that may not navigate."""

import base64
import hashlib

# Links to sections scroll instead, and links to other files, which the frame lacks, are dropped.
_SCRIPT = b"""
for (const link of document.querySelectorAll("a[href]")) {
  const to = link.getAttribute("href");
  if (to.startsWith("#"))
    link.onclick = () => (document.getElementById(to.slice(1)).scrollIntoView(), false);
  else link.replaceWith(...(link.closest("nav") ? [] : link.childNodes));
}
"""
_NOTHING = b"default-src 'none';"


def framed(html: bytes) -> bytes:
    """The page's security policy allows this script by its hash, and still no other."""
    allowed = b" script-src 'sha256-%s';" % base64.b64encode(hashlib.sha256(_SCRIPT).digest())
    html = html.replace(_NOTHING, _NOTHING + allowed, 1)
    return html.replace(b"</body>", b"<script>%s</script>\n</body>" % _SCRIPT)

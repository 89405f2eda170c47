<?xml version="1.0" encoding="UTF-8"?>
<mime-info xmlns="http://www.freedesktop.org/standards/shared-mime-info">
  <mime-type type="application/x-espfs">
    <comment>espfs archive</comment>
    <generic-icon name="package-x-generic"/>
    <magic priority="80">
      <match type="string" offset="0" value="\211ESPFS\r\n"/>
    </magic>
    <glob pattern="*.esp"/>
  </mime-type>
</mime-info>

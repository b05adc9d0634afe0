<?xml version="1.0" encoding="UTF-8"?>
<gresources>
  <gresource prefix="/">
    <file>page.html</file>
    <file>page.css</file>
    <file>page.js</file>
    <file>dom.js</file>
    <file>drives.js</file>
    <file>charts.js</file>
  </gresource>
</gresources>

<?xml version="1.0" encoding="UTF-8"?>
<gresources>
  <gresource prefix="/crash-report">
    <file>report.html</file>
    <file>report.css</file>
    <file>elements.js</file>
    <file>run.js</file>
    <file>scene.js</file>
    <file>drawing.js</file>
    <file>timeline.js</file>
    <file>listing.js</file>
    <file>report.js</file>
  </gresource>
</gresources>

from django.db import models


class Entry(models.Model):
    id = models.TextField(primary_key=True)

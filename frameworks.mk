.PHONY: test-django-orm
test-django-orm: $(INSTALLED)
	@scripts/tools.sh mariadb eprover
	$(COMPILED) $(BIN)/python -m tests.frameworks.django_orm $(ARGS)
